"""LLVM IR that copies a series into another row, with its periods moved. See `Node`."""

_DECLARATIONS = """
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare i64 @llvm.smax.i64(i64, i64)
declare i64 @llvm.smin.i64(i64, i64)"""

_ROWS = "ptr %target, i64 %length, ptr %source, i64 %source_length"
_CLEAR = """
  %all_bytes = mul i64 %length, 8
  call void @llvm.memset.p0.i64(ptr %target, i8 0, i64 %all_bytes, i1 0)"""

_SHIFT = f"""
define internal void @shift({_ROWS}, i64 %offset) {{
  %negated = sub i64 0, %offset
  %first = call i64 @llvm.smax.i64(i64 %negated, i64 0)
  %available = sub i64 %source_length, %offset
  %end = call i64 @llvm.smin.i64(i64 %available, i64 %length)
  %count = sub i64 %end, %first
  %rest = sub i64 %length, %end
  %first_bytes = mul i64 %first, 8
  %bytes = mul i64 %count, 8
  %rest_bytes = mul i64 %rest, 8
  %start = add i64 %first, %offset
  %from = getelementptr double, ptr %source, i64 %start
  %to = getelementptr double, ptr %target, i64 %first
  %after = getelementptr double, ptr %target, i64 %end
  call void @llvm.memset.p0.i64(ptr %target, i8 0, i64 %first_bytes, i1 0)
  call void @llvm.memcpy.p0.p0.i64(ptr %to, ptr %from, i64 %bytes, i1 0)
  call void @llvm.memset.p0.i64(ptr %after, i8 0, i64 %rest_bytes, i1 0)
  ret void
}}"""


def _by_index(name: str, count: str, read_at: str, write_at: str) -> str:
    return f"""
define internal void @{name}({_ROWS}, ptr %periods) {{
entry:{_CLEAR}
  br label %loop
loop:
  %t = phi i64 [0, %entry], [%next, %loop]
  %listed = getelementptr double, ptr %periods, i64 %t
  %number = load double, ptr %listed
  %period = fptosi double %number to i64
  %from = getelementptr double, ptr %source, i64 {read_at}
  %to = getelementptr double, ptr %target, i64 {write_at}
  %value = load double, ptr %from
  %so_far = load double, ptr %to
  %sum = fadd double %so_far, %value
  store double %sum, ptr %to
  %next = add i64 %t, 1
  %more = icmp slt i64 %next, {count}
  br i1 %more, label %loop, label %done
done:
  ret void
}}"""


MOVE_FUNCTIONS = {
    "shift": _SHIFT,
    "gather": _by_index("gather", "%length", "%period", "%t"),
    "scatter": _by_index("scatter", "%source_length", "%t", "%period"),
    "llvm.memset.p0.i64": _DECLARATIONS,
}
