"""The source papers as equinox modules. `ecojax.load("rebelo2022/seasonal")` gives a scenario."""

from ecojax.papers import amalia2018, qiu2024, rahmani2020, rebelo2022, yi2025

__all__ = ["amalia2018", "qiu2024", "rahmani2020", "rebelo2022", "yi2025"]
