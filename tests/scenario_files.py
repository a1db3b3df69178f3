"""Scenario files for tests."""

import kronflow as kf


def write(folder, text, name="study.toml"):
    path = folder / name
    path.write_text(text, encoding="utf-8")
    return path


def rows(folder, text, **options):
    return kf.run(write(folder, text), **options).table.records()


def many_draws(count, case="gaing6"):
    return f"""
    case = "{case}"
    ignore = ["zones", "ramps"]
    load_noise = 0.1
    sweep.draw = {{ from = 1, to = {count} }}
    """
