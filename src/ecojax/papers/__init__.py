"""The source papers as equinox modules, each with its hand derivations as `PRINTED` and `CORRECTED`."""

from ecojax.papers import (
    amalia2018,
    amalia2018_claims,
    qiu2024,
    qiu2024_claims,
    rahmani2020,
    rahmani2020_claims,
    rebelo2022,
    rebelo2022_claims,
    yi2025,
    yi2025_claims,
)

__all__ = [
    "amalia2018",
    "amalia2018_claims",
    "qiu2024",
    "qiu2024_claims",
    "rahmani2020",
    "rahmani2020_claims",
    "rebelo2022",
    "rebelo2022_claims",
    "yi2025",
    "yi2025_claims",
]
