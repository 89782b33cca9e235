"""A program as machine code, by LLVM, which comes with Numba. It takes about 10 ms.

The code has two entries, whose arrays are contiguous doubles::

    void one(x, u, constants, values, jacobian)
    void many(count, x, u, constants, values, jacobian)        with a row of each for every point

The kernels call `one` by its address, so they are compiled once for all plants.
"""

import ctypes
import struct
import threading
from functools import lru_cache
from typing import Any

from ._program import LIBRARY, Program, interpret

ONE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
_MANY = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 5)
_LONGEST_OPTIMISED = 5000  # instructions; LLVM's time grows faster than their number
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "copysign")
_ARRAYS = "double* %x, double* %u, double* %constant, double* %values, double* %jacobian"
_compiling = threading.Lock()

# The segment from point i to i + 1 is found by bisection. Outside the ends the slope is 0.
_TABLE = """
define internal double @table(double %a, double* %points, i64 %n, i1 %wants_slope) {
entry:
  %last = sub i64 %n, 1
  br label %search
search:
  %i = phi i64 [0, %entry], [%next_i, %halve]
  %j = phi i64 [%last, %entry], [%next_j, %halve]
  %sum = add i64 %i, %j
  %middle = lshr i64 %sum, 1
  %found = icmp eq i64 %middle, %i
  br i1 %found, label %done, label %halve
halve:
  %at_middle = getelementptr double, double* %points, i64 %middle
  %point = load double, double* %at_middle
  %is_past = fcmp oge double %a, %point
  %next_i = select i1 %is_past, i64 %middle, i64 %i
  %next_j = select i1 %is_past, i64 %j, i64 %middle
  br label %search
done:
  %at_x0 = getelementptr double, double* %points, i64 %i
  %at_x1 = getelementptr double, double* %points, i64 %j
  %at_y0 = getelementptr double, double* %at_x0, i64 %n
  %at_y1 = getelementptr double, double* %at_x1, i64 %n
  %x0 = load double, double* %at_x0
  %x1 = load double, double* %at_x1
  %y0 = load double, double* %at_y0
  %y1 = load double, double* %at_y1
  %rise = fsub double %y1, %y0
  %run = fsub double %x1, %x0
  %ratio = fdiv double %rise, %run
  %below = fcmp olt double %a, %x0
  %above = fcmp ogt double %a, %x1
  %is_jump = fcmp oeq double %run, 0.0
  %outside = or i1 %below, %above
  %is_flat = or i1 %outside, %is_jump
  %slope = select i1 %is_flat, double 0.0, double %ratio
  %along = fsub double %a, %x0
  %change = fmul double %slope, %along
  %inside = fadd double %y0, %change
  %end = select i1 %below, double %y0, double %y1
  %value = select i1 %is_flat, double %end, double %inside
  %result = select i1 %wants_slope, double %slope, double %value
  ret double %result
}
"""

_LOOP = """
define void @many(i64 %count, {arrays}) {{
entry:
  br label %loop
loop:
  %k = phi i64 [0, %entry], [%next, %loop]
{rows}
  call void @one(double* %x_k, double* %u_k, double* %constant, double* %values_k, double* %jacobian_k)
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %loop, label %done
done:
  ret void
}}
"""  # noqa: E501


class _Writer:
    """The body of `one`, in LLVM's assembly language."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}

    def _new(self, text: str) -> str:
        self.lines.append(f"  %r{len(self.lines)} = {text}")
        return f"%r{len(self.lines) - 1}"

    def _entry(self, array: str, index: int) -> str:
        return self._new(f"getelementptr double, double* %{array}, i64 {index:d}")

    def store(self, array: str, values: list[str]) -> None:
        for index, value in enumerate(values):
            self.lines.append(f"  store double {value}, double* {self._entry(array, index)}")

    def execute(self, name: str, *arguments: Any) -> str:
        if name == "number":
            return f"0x{struct.pack('>d', arguments[0]).hex()}"
        if name in ("x", "u", "constant"):
            return self._new(f"load double, double* {self._entry(name, arguments[0])}")
        if name in ("interp", "slope"):
            a, start, n = arguments
            table = f"double* {self._entry('constant', start)}, i64 {n:d}, i1 {name == 'slope':d}"
            return self._new(f"call double @table(double {a}, {table})")
        if name in _ARITHMETIC:
            return self._new(f"{_ARITHMETIC[name]} double {', '.join(arguments)}")
        if name == "neg":
            return self._new(f"fneg double {arguments[0]}")
        if name in _COMPARISONS:
            holds = self._new(f"fcmp {_COMPARISONS[name]} double {', '.join(arguments)}")
            return self._new(f"uitofp i1 {holds} to double")
        if name == "where":
            holds = self._new(f"fcmp une double {arguments[0]}, 0.0")
            return self._new(f"select i1 {holds}, double {arguments[1]}, double {arguments[2]}")
        assert name in LIBRARY
        function = f"llvm.{name}.f64" if name in _INTRINSICS else name
        types = ", ".join(["double"] * len(arguments))
        self.declarations[f"declare double @{function}({types})"] = None
        return self._new(f"call double @{function}({', '.join(f'double {a}' for a in arguments)})")


def _assembly(program: Program, rows: int, states: int, inputs: int) -> str:
    writer = _Writer()
    outputs = interpret(program, writer.execute)
    writer.store("values", outputs[:rows])
    writer.store("jacobian", outputs[rows:])
    widths = {"x": states, "u": inputs, "values": rows, "jacobian": len(outputs) - rows}
    offsets = "\n".join(
        f"  %{name}_start = mul i64 %k, {width}\n"
        f"  %{name}_k = getelementptr double, double* %{name}, i64 %{name}_start"
        for name, width in widths.items()
    )
    one = [f"define void @one({_ARRAYS}) {{", *writer.lines, "  ret void", "}"]
    return "\n".join(
        [*writer.declarations, _TABLE, *one, _LOOP.format(arrays=_ARRAYS, rows=offsets)]
    )


class MachineCode:
    """A program whose first `rows` outputs are values. Its addresses last as long as it does."""

    def __init__(self, program: Program, rows: int, states: int, inputs: int) -> None:
        import llvmlite.binding as llvm

        self._source = program, rows, states, inputs
        level = 2 if len(program.instructions) <= _LONGEST_OPTIMISED else 0
        with _compiling:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(opt=level, jit=True)
            module = llvm.parse_assembly(_assembly(*self._source), llvm.create_context())
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("one")
        self.many = _MANY(self._engine.get_function_address("many"))

    def __reduce__(self) -> Any:
        return machine_code, self._source


@lru_cache(maxsize=256)
def machine_code(program: Program, rows: int, states: int, inputs: int) -> MachineCode:
    return MachineCode(program, rows, states, inputs)
