"""A struct of matrices, texts and lists of names, as a MATLAB function or a `.mat` file."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from kronflow.model.display import printable


def matlab_text(
    name: str, title: str, fields: Mapping[str, Any], headings: Mapping[str, list[str]]
) -> str:
    function = re.sub(r"\W", "_", name, flags=re.ASCII)
    lines = [f"function mpc = {function if function[:1].isalpha() else 'case_' + function}"]
    lines.append(f"% {printable(title)}")
    for key, value in fields.items():
        if isinstance(value, np.ndarray):
            rows = ("\t" + "\t".join(map(_number, row)) + ";" for row in value.tolist())
            heading = "\t".join(["%", *headings[key][: value.shape[1]]])
            lines += ["", heading, f"mpc.{key} = [", *rows, "];"]
        elif isinstance(value, list):
            lines += ["", f"mpc.{key} = {{", *(f"\t{quoted(text)};" for text in value), "};"]
        else:
            lines.append(
                f"mpc.{key} = {quoted(value) if isinstance(value, str) else _number(value)};"
            )
    return "\n".join(lines) + "\n"


def mat_bytes(fields: Mapping[str, Any]) -> bytes:
    from scipy.io import savemat

    struct = {k: np.array(v, dtype=object) if isinstance(v, list) else v for k, v in fields.items()}
    data = io.BytesIO()
    savemat(data, {"mpc": struct}, do_compression=True, oned_as="column")
    return data.getvalue()


def _number(value: float) -> str:
    """Fourteen digits leave out the noise of arithmetic, and nothing that matters."""
    return f"{value + 0.0:.14g}".replace("inf", "Inf").replace("nan", "NaN")


def quoted(text: object) -> str:
    return "'" + printable(text).replace("'", "''") + "'"
