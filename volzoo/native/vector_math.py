"""LLVM IR for `exp`, `log`, `log1p`, `pow` and long products on vectors, which C does not offer."""

import math
import struct
from collections.abc import Sequence

LANES = 8
VECTOR = f"<{LANES} x double>"
INTEGERS = f"<{LANES} x i64>"
FLAGS = f"<{LANES} x i1>"
# A running product m 2^k, with m in [1, 2), which neither overflows nor underflows.
PRODUCT = f"{{{VECTOR}, {VECTOR}}}"

# log 2 in two parts, so that a whole multiple of the first is exact.
_LOG2_HEAD = math.ldexp(math.floor(math.ldexp(math.log(2), 32)), -32)
_LOG2_TAIL = 1.9082149292705877e-10
# Adding this rounds a number to an integer, which then stands in the low bits.
_ROUNDER = 1.5 * 2.0**52


def _bits(number: float) -> int:
    return int(struct.unpack("<Q", struct.pack("<d", number))[0])


def literal(number: float) -> str:
    return f"0x{_bits(number):016X}"


def splat(number: float) -> str:
    return f"splat (double {literal(number)})"


def _polynomial(variable: str, coefficients: Sequence[float]) -> str:
    """Return instructions that leave c0 + c1 x + ... in ``%sum0``."""
    lines, higher = [], splat(coefficients[-1])
    for degree in reversed(range(len(coefficients) - 1)):
        lines.append(f"%term{degree} = fmul contract {VECTOR} {higher}, {variable}")
        higher = f"%sum{degree}"
        lines.append(
            f"{higher} = fadd contract {VECTOR} %term{degree}, {splat(coefficients[degree])}"
        )
    return "\n  ".join(lines)


# exp x = 2^k exp r with |r| <= log(2) / 2. Two half powers keep 2^k itself in range.
_EXP = f"""
define internal {VECTOR} @vector_exp({VECTOR} %x) alwaysinline {{
  %too_low = fcmp olt {VECTOR} %x, {splat(-750.0)}
  %raised = select {FLAGS} %too_low, {VECTOR} {splat(-750.0)}, {VECTOR} %x
  %too_high = fcmp ogt {VECTOR} %raised, {splat(720.0)}
  %clipped = select {FLAGS} %too_high, {VECTOR} {splat(720.0)}, {VECTOR} %raised
  %binary = fmul {VECTOR} %clipped, {splat(1 / math.log(2))}
  %shifted = fadd {VECTOR} %binary, {splat(_ROUNDER)}
  %k = fsub {VECTOR} %shifted, {splat(_ROUNDER)}
  %head = fmul contract {VECTOR} %k, {splat(_LOG2_HEAD)}
  %tail = fmul contract {VECTOR} %k, {splat(_LOG2_TAIL)}
  %rough = fsub contract {VECTOR} %clipped, %head
  %r = fsub contract {VECTOR} %rough, %tail
  {_polynomial("%r", [1 / math.factorial(n) for n in range(14)])}
  %bits = bitcast {VECTOR} %shifted to {INTEGERS}
  %biased = sub {INTEGERS} %bits, splat (i64 {_bits(_ROUNDER) - 2 * 1023})
  %half = lshr {INTEGERS} %biased, splat (i64 1)
  %rest = sub {INTEGERS} %biased, %half
  %half_bits = shl {INTEGERS} %half, splat (i64 52)
  %rest_bits = shl {INTEGERS} %rest, splat (i64 52)
  %half_power = bitcast {INTEGERS} %half_bits to {VECTOR}
  %rest_power = bitcast {INTEGERS} %rest_bits to {VECTOR}
  %partial = fmul {VECTOR} %sum0, %half_power
  %result = fmul {VECTOR} %partial, %rest_power
  ret {VECTOR} %result
}}"""

# log x = k log 2 + 2 artanh((m - 1) / (m + 1)), where x = 2^k m and m is within [1/√2, √2).
_LOG = f"""
define internal {VECTOR} @vector_log({VECTOR} %x) alwaysinline {{
  %subnormal = fcmp olt {VECTOR} %x, {splat(2.0**-1022)}
  %factor = select {FLAGS} %subnormal, {VECTOR} {splat(2.0**54)}, {VECTOR} {splat(1.0)}
  %offset = select {FLAGS} %subnormal, {VECTOR} {splat(54.0)}, {VECTOR} {splat(0.0)}
  %normal = fmul {VECTOR} %x, %factor
  %bits = bitcast {VECTOR} %normal to {INTEGERS}
  %centred = sub {INTEGERS} %bits, splat (i64 {_bits(math.sqrt(0.5))})
  %exponent = ashr {INTEGERS} %centred, splat (i64 52)
  %exponent_bits = shl {INTEGERS} %exponent, splat (i64 52)
  %m_bits = sub {INTEGERS} %bits, %exponent_bits
  %m = bitcast {INTEGERS} %m_bits to {VECTOR}
  %narrow = trunc {INTEGERS} %exponent to <{LANES} x i32>
  %raw_k = sitofp <{LANES} x i32> %narrow to {VECTOR}
  %k = fsub {VECTOR} %raw_k, %offset
  %top = fsub {VECTOR} %m, {splat(1.0)}
  %bottom = fadd {VECTOR} %m, {splat(1.0)}
  %s = fdiv {VECTOR} %top, %bottom
  %square = fmul {VECTOR} %s, %s
  {_polynomial("%square", [2 / (2 * n + 1) for n in range(10)])}
  %log_m = fmul contract {VECTOR} %s, %sum0
  %log_power = fmul contract {VECTOR} %k, {splat(math.log(2))}
  %usual = fadd contract {VECTOR} %log_m, %log_power
  %finite = fcmp olt {VECTOR} %x, {splat(math.inf)}
  %large = select {FLAGS} %finite, {VECTOR} %usual, {VECTOR} %x
  %zero = fcmp oeq {VECTOR} %x, {splat(0.0)}
  %invalid = select {FLAGS} %zero, {VECTOR} {splat(-math.inf)}, {VECTOR} {splat(math.nan)}
  %positive = fcmp ogt {VECTOR} %x, {splat(0.0)}
  %result = select {FLAGS} %positive, {VECTOR} %large, {VECTOR} %invalid
  ret {VECTOR} %result
}}"""

# The rounding error of 1 + x matters only below 2, where 1 / (1 + x) is not worth a division.
_LOG1P = f"""
define internal {VECTOR} @vector_log1p({VECTOR} %x) alwaysinline {{
  %u = fadd {VECTOR} %x, {splat(1.0)}
  %kept = fsub {VECTOR} %u, {splat(1.0)}
  %lost = fsub {VECTOR} %x, %kept
  %small = fcmp olt {VECTOR} %x, {splat(1.0)}
  %correction = select {FLAGS} %small, {VECTOR} %lost, {VECTOR} {splat(0.0)}
  %log = call {VECTOR} @vector_log({VECTOR} %u)
  %result = fadd {VECTOR} %log, %correction
  ret {VECTOR} %result
}}"""

# Positive numbers take the vector route, and anything else the C library's.
_POW = f"""
define internal {VECTOR} @vector_pow({VECTOR} %x, {VECTOR} %y) alwaysinline {{
entry:
  %log = call {VECTOR} @vector_log({VECTOR} %x)
  %exponent = fmul {VECTOR} %y, %log
  %zero = fsub {VECTOR} %exponent, %exponent
  %finite = fcmp oeq {VECTOR} %zero, zeroinitializer
  %mask = bitcast {FLAGS} %finite to i{LANES}
  %usual = icmp eq i{LANES} %mask, -1
  %rough = call {VECTOR} @vector_exp({VECTOR} %exponent)
  br i1 %usual, label %done, label %lanes
lanes:
  %lane = phi i32 [0, %entry], [%next, %lanes]
  %so_far = phi {VECTOR} [%rough, %entry], [%exact, %lanes]
  %base = extractelement {VECTOR} %x, i32 %lane
  %power = extractelement {VECTOR} %y, i32 %lane
  %one = call double @pow(double %base, double %power)
  %exact = insertelement {VECTOR} %so_far, double %one, i32 %lane
  %next = add i32 %lane, 1
  %more = icmp slt i32 %next, {LANES}
  br i1 %more, label %lanes, label %done
done:
  %result = phi {VECTOR} [%rough, %entry], [%exact, %lanes]
  ret {VECTOR} %result
}}"""

EMPTY_PRODUCT = f"{{{VECTOR} {splat(1.0)}, {VECTOR} {splat(0.0)}}}"
# A factor that leaves the normal numbers goes into k, as its own logarithm.
PRODUCT_FUNCTIONS = f"""
define internal {PRODUCT} @multiply({PRODUCT} %product, {VECTOR} %x) alwaysinline {{
  %m = extractvalue {PRODUCT} %product, 0
  %k = extractvalue {PRODUCT} %product, 1
  %raw = fmul {VECTOR} %m, %x
  %too_low = fcmp ult {VECTOR} %raw, {splat(2.0**-1022)}
  %too_high = fcmp oeq {VECTOR} %raw, {splat(math.inf)}
  %outside = or {FLAGS} %too_low, %too_high
  %mask = bitcast {FLAGS} %outside to i{LANES}
  %normal = icmp eq i{LANES} %mask, 0
  br i1 %normal, label %usual, label %rare
usual:
  %bits = bitcast {VECTOR} %raw to {INTEGERS}
  %fraction = and {INTEGERS} %bits, splat (i64 {2**52 - 1})
  %m_bits = or {INTEGERS} %fraction, splat (i64 {_bits(1.0)})
  %new_m = bitcast {INTEGERS} %m_bits to {VECTOR}
  %biased = lshr {INTEGERS} %bits, splat (i64 52)
  %shifted_bits = or {INTEGERS} %biased, splat (i64 {_bits(_ROUNDER)})
  %shifted = bitcast {INTEGERS} %shifted_bits to {VECTOR}
  %exponent = fsub {VECTOR} %shifted, {splat(_ROUNDER + 1023)}
  %new_k = fadd {VECTOR} %k, %exponent
  %half = insertvalue {PRODUCT} %product, {VECTOR} %new_m, 0
  %whole = insertvalue {PRODUCT} %half, {VECTOR} %new_k, 1
  ret {PRODUCT} %whole
rare:
  %log = call {VECTOR} @vector_log({VECTOR} %x)
  %binary = fmul {VECTOR} %log, {splat(1 / math.log(2))}
  %rare_k = fadd {VECTOR} %k, %binary
  %result = insertvalue {PRODUCT} %product, {VECTOR} %rare_k, 1
  ret {PRODUCT} %result
}}

define internal {VECTOR} @product_log({PRODUCT} %product) {{
  %m = extractvalue {PRODUCT} %product, 0
  %k = extractvalue {PRODUCT} %product, 1
  %log_m = call {VECTOR} @vector_log({VECTOR} %m)
  %log_power = fmul {VECTOR} %k, {splat(math.log(2))}
  %result = fadd {VECTOR} %log_m, %log_power
  ret {VECTOR} %result
}}"""

VECTOR_FUNCTIONS = {"pow": _POW, "log1p": _LOG1P, "exp": _EXP, "log": _LOG}
