"""Compile a filter's header, and run it on arrays."""

import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow"]
MAIN = """
#include <stdio.h>
#include "f.h"
#include "f.h"
int main(void) {
    f_state state;
    %(real)s x0[%(order)d], in[f_OUTPUTS + %(inputs)d + %(channels)d], z[f_TARGETS] = {0};
    int ages[%(channels)d];
    if (!fread(x0, sizeof x0, 1, stdin)) return 2;
    %(start)s
    while (fread(in, sizeof in, 1, stdin)) {
        for (int c = 0; c < %(channels)d; ++c) ages[c] = (int)in[f_OUTPUTS + %(inputs)d + c];
        (void)ages;
        %(real)s status = (%(real)s)f_step(&state, in, %(arguments)s z);
        fwrite(z, sizeof z, 1, stdout);
        %(report)s
        if (status != 0) return 3;
    }
    return 0;
}
"""
START = "f_start(&state, x0);"
INIT = "f_init(&state);"
STATUS = "fwrite(&status, sizeof status, 1, stdout); status = 0;"
"""A report of each step's status, which then does not end the program."""
BY_HAND = "f_init(&state); for (int i = 0; i < f_ORDER; ++i) state.x[i] = x0[i];"


def output_of(folder, header, main, flags="gcc -std=c99", data=b""):
    command = flags.split()
    if shutil.which(command[0]) is None:
        pytest.skip(f"needs {command[0]}")
    (folder / "f.h").write_text(header, encoding="utf-8")
    (folder / "main.c").write_text(main)
    subprocess.run([*command, *STRICT, "main.c", "-o", "main", "-lm"], cwd=folder, check=True)
    return subprocess.run([folder / "main"], input=data, capture_output=True, check=True).stdout


def run_in_c(
    folder,
    gains,
    real,
    y,
    ages=None,
    u=None,
    *,
    x0=None,
    start=START,
    header=None,
    report="",
    **options,
):
    """The estimates, and what `report` writes after each step. `gains` may be a Kalman filter."""
    plant = getattr(gains, "plant", gains)
    order = gains.order if plant is gains else plant.n_states
    order = order if x0 is None else len(x0)
    steps, kind = len(y), {"float": "f4", "double": "f8"}[real]
    ages = np.reshape(np.zeros(steps) if ages is None else ages, (steps, -1))
    u = np.reshape(u, (steps, -1)) if plant.n_inputs else np.zeros((steps, 0))
    arguments = ""
    if gains.uses_ages:
        arguments = "ages, " if ages.shape[1] > 1 else "ages[0], "
    if plant.n_inputs:
        arguments += "in + f_OUTPUTS, "
    sizes = {"inputs": plant.n_inputs, "channels": ages.shape[1], "order": order, "report": report}
    main = MAIN % {"real": real, "start": start, "arguments": arguments, **sizes}
    first = np.zeros(order) if x0 is None else x0
    data = np.append(first, np.column_stack([y, u, ages])).astype(kind).tobytes()
    output = output_of(folder, header or gains.to_c("f", real), main, data=data, **options)
    rows = np.frombuffer(output, kind).reshape(steps, -1).astype(float)
    return rows[:, : plant.n_targets], rows[:, plant.n_targets :]
