from ecojax.cli import main

main()
