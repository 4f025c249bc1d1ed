"""JAX's primitives, classed by what they do to a real number that changes smoothly.

Whatever is not listed here counts as a switch that the solver cannot follow.
"""

from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

DRAW = "jaxeco_draw_"  # begins the name of a call that stands for a random draw
TERM = "jaxeco_term_"  # likewise, of an unknown function
GUARD = "jaxeco_guard"  # and of a choice between two forms of one value
OWN_CALLS = (DRAW, TERM, GUARD)
EACH = "jaxeco_each"  # the primitive that gives each element of a `vmap` its own draw


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# The switches that are followed.
COMPARISONS = _names("gt ge lt le lt_to le_to signbit")
CORNERS = _names("max min abs reduce_max reduce_min")  # a function stays continuous at these
LEVELS = _names("floor ceil round sign rem truncate searchsorted")
CHOICES = _names("argmax argmin reduce_max reduce_min")

# These flag single points, at which a run spends no time.
EQUALITIES = _names("eq ne eq_to")
# Each element of the result is made from the same element of each argument.
ELEMENTWISE = EQUALITIES | _names(
    """acos acosh acospi add add_any and asin asinh asinpi atan atanh atanpi bessel_i0e bessel_i1e cbrt
    complex conj convert_element_type copy cos cosh cospi digamma div erf erf_inv erfc exp exp2 exp2m1 expm1
    fma fmuladd igamma igamma_grad_a igammac imag integer_pow is_finite lgamma log log1p log2 log2p1 logistic
    mul neg not one_minus_square or polygamma polynomial pow real regularized_incomplete_beta rsqrt select_n
    sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor zeta"""
)
# These only put the elements of their arguments in other places.
REARRANGING = _names(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack"
)
_SMOOTH = (
    ELEMENTWISE
    | REARRANGING
    | _names(
        """broadcast_to cholesky cholesky_update conv_general_dilated cumlogsumexp cumprod cumsum dce_sink
        debug_callback debug_print device_put dot_general dynamic_slice dynamic_update_slice fft gather lu
        name optimization_barrier reduce_prod reduce_sum reduce_window_sum scatter scatter-add scatter-mul
        scatter-sub sharding_constraint stage symmetric_product triangular_solve tridiagonal_solve
        dot_general_ext xla_metadata_value"""
    )
)

# These merely call a program, whose steps can take their place.
CALLS = _names("jit call closed_call eval_jaxpr remat2 custom_vmap_call")
LOOPS = _names("scan while")
OWN_DERIVATIVES = _names("custom_jvp_call custom_vjp_call")
# These are as smooth as the programs that they hold.
_HOLDERS = (
    CALLS
    | LOOPS
    | OWN_DERIVATIVES
    | _names("composite cond custom_linear_solve reduce reduce_window xla_metadata_call")
)

# Functions of JAX that are smooth, though they switch between formulas to keep their digits.
SMOOTH_FUNCTIONS = _names(
    """betaln dawsn det erfcinv erfcx exp1 expi expm expn fresnel gamma_real gammaincinv hypot i0 i0_impl i1
    log1mexp log_ndtr logaddexp logaddexp2 logit logsumexp_impl ndtr ndtri ndtri_exp owens_t_impl poch
    rel_entr sici slogdet soft_sign_and_scale softmax wofz xlog1py xlogy"""
)


def is_classed(primitive: str) -> bool:
    return primitive in _SMOOTH | _HOLDERS | {"clamp"} | COMPARISONS | CORNERS | LEVELS | CHOICES


def inner_programs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The programs that a loop or a call holds."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(inner := getattr(part, "jaxpr", part), Jaxpr):
                yield inner


def library_function(equation: JaxprEqn) -> str | None:
    """The name of the function that an equation calls, if that is one of JAX's own."""
    if equation.primitive.name not in ("jit", *OWN_DERIVATIVES):
        return None
    origin = next(inner_programs(equation)).debug_info
    is_own = Path(origin.func_filename or "").is_relative_to(Path(jax.__file__).parent)
    return origin.func_name.strip("_") if is_own else None


def is_inexact(kind: object) -> bool:
    """Whether values of this type are real or complex, and so can change smoothly."""
    return bool(jnp.issubdtype(getattr(kind, "dtype", int), np.inexact))


def truncates(equation: JaxprEqn) -> bool:
    """Whether an equation that is given real numbers drops their fractions."""
    is_conversion = equation.primitive.name == "convert_element_type"
    return is_conversion and bool(jnp.issubdtype(equation.params["new_dtype"], np.integer))


def is_modulus(equation: JaxprEqn) -> bool:
    """Whether an equation takes the size of a complex number, which has no corner on its way past 0."""
    kind = getattr(equation.invars[0].aval, "dtype", int)
    return equation.primitive.name == "abs" and bool(jnp.issubdtype(kind, np.complexfloating))


def may_switch(equation: JaxprEqn) -> bool:
    """Whether an equation, or any program within it, may jump or turn a corner as its real inputs change."""
    name = equation.primitive.name
    if name in _SMOOTH:
        return truncates(equation)
    if name not in _HOLDERS:
        return not is_modulus(equation)
    if str(equation.params.get("name")).startswith(OWN_CALLS):
        return False
    if library_function(equation) in SMOOTH_FUNCTIONS:
        return False
    return any(map(_holds_switch, inner_programs(equation)))


def _holds_switch(program: Jaxpr) -> bool:
    changing = {id(variable) for variable in program.invars if is_inexact(variable.aval)}
    for equation in program.eqns:
        if not changing.isdisjoint(map(id, equation.invars)):
            if may_switch(equation):
                return True
            changing.update(id(variable) for variable in equation.outvars if is_inexact(variable.aval))
    return False
