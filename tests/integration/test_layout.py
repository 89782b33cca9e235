"""The rules on imports and folders that docs/contributing.md states."""

import ast
import graphlib
import importlib.util

from support.systems import ROOT

# From the bottom up. A folder may import those on earlier lines, and nothing on its own line.
LAYERS = """
    errors _version
    _util
    model
    model.plant model.polynomial model.trace
    model.network model.nonlinear
    model.uncertainty model.filter model.mjls
    model.schedule
    analysis
    estimators.kernels
    estimators.kernels.jets
    design.core estimators.engine
    design.known_plant design.lmi.core design.direct.system estimators.core
    design.lmi.dissipation design.lmi.papers design.direct.search estimators
    design.lmi design.direct.synthesis design.direct.certificate estimators.fitting
    design.direct design.direct.lower_bound design.scheduled.system
    design.scheduled.certificate
    design.scheduled
    design.select
    design
    codegen.templates
    simulation codegen examples validation.core
    simulation.sweep validation.findings
    validation
    io.formats plotting
    io.tables io.store
    io.logs
    io.problem
    io
    _cli
    cli
    __main__ __init__
"""
LEVEL = {name: i for i, line in enumerate(LAYERS.splitlines()) for name in line.split()}
# Methods that import a higher layer when they are called: `to_c`, `to_html` and `plot`.
UPWARD_ON_CALL = {
    ("model.filter", "codegen"),
    ("estimators", "codegen"),
    ("design", "plotting"),
    ("simulation", "plotting"),
    ("simulation.sweep", "plotting"),
    ("validation", "plotting"),
}
PACKAGE = ROOT / "robustfilt"
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def layer_of(module):
    return module.rpartition(".")[0] or module


def imports_of(module, *, on_call=True):
    """The modules that it imports, with "robustfilt." left out of the package's own."""
    tree, found = ast.parse(MODULES[module].read_text(encoding="utf-8")), set()
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    skipped = set() if on_call else {node for one in functions for node in ast.walk(one)}
    for node in set(ast.walk(tree)) - skipped:
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            folder = f"robustfilt.{module}".rpartition(".")[0]
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), folder)
            found |= {source, *(f"{source}.{alias.name}" for alias in node.names)}
    own = {name.removeprefix("robustfilt.") for name in found if name.startswith("robustfilt.")}
    own |= {f"{name}.__init__" for name in own if name in ("_util", "plotting", "examples")} - {
        module
    }
    return own & MODULES.keys(), {name.partition(".")[0] for name in found}


def upward_imports(*, on_call):
    pairs = {
        (layer_of(module), layer_of(imported))
        for module in MODULES
        for imported in imports_of(module, on_call=on_call)[0]
    }
    return {(one, other) for one, other in pairs if one != other and LEVEL[one] <= LEVEL[other]}


def test_imports_point_down_the_layers():
    assert {layer_of(module) for module in MODULES} == LEVEL.keys()
    assert upward_imports(on_call=False) == set()
    assert upward_imports(on_call=True) == UPWARD_ON_CALL


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: imports_of(name, on_call=False)[0] for name in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_design_and_the_estimators_know_nothing_of_each_other():
    for module in MODULES:
        tops = {name.partition(".")[0] for name in (module, *imports_of(module)[0])}
        assert not (
            module.startswith(("design", "estimators")) and {"design", "estimators"} <= tops
        )


def test_only_the_lmi_methods_import_cvxpy():
    users = {name for name in MODULES if "cvxpy" in imports_of(name)[1]}
    assert users
    assert all(name.startswith("design.lmi.") for name in users)


def test_a_folder_holds_at_most_a_dozen_modules():
    for folder in {path.parent for path in MODULES.values()}:
        assert len([path for path in folder.glob("*.py") if path.stem != "__init__"]) <= 12, folder
