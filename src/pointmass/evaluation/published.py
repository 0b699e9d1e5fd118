"""The figures of Duník, Král, Matoušek, Straka and Brandner (2024), arXiv:2412.06376. None is measured here."""

TABLE_1 = {
    "midpoint": {"rmse": 6.61e-3, "mare": 0.061, "accuracy": 46082 / 60000},
    "richardson": {"rmse": 13.7e-3, "mare": 0.193, "accuracy": 13918 / 60000},
    "best": {"rmse": 4.85e-3, "mare": 0.049},
}
TABLE_2 = {
    "best": {"rmse": 4.85e-3, "mare": 0.049, "accuracy": 1.0},
    "selective": {"rmse": 4.98e-3, "mare": 0.050, "accuracy": 0.958},
}
ALL_POINTS = {"midpoint": {"mare": 0.162}, "with the network": {"mare": 0.061}}
