"""The drop-in for scipy's curve_fit, as a layer over our least_squares."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from ssconverge._checks import Floats
from ssconverge._noisy.jacobian import steady_jacobian
from ssconverge._noisy.roughness import typical_sizes
from ssconverge._noisy.sizes import narrowed_sizes

from .._common.workers import Workers
from ._arguments import Call, stopper_in
from ._callback import SteadyStateCallback
from ._failures import result_or_domain_error
from ._final_check import NOT_CHECKED
from ._least_squares import solve_least_squares


def curve_fit(
    f: Callable[..., ArrayLike],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    workers: Workers = None,
    stop: SteadyStateCallback | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """``scipy.optimize.curve_fit`` that checks its answer, in any units, and copes with float32 and jitter.

    It takes scipy's arguments, and returns what scipy returns. Like scipy it raises a RuntimeError if the fit
    fails. ``stop=SteadyStateCallback(...)`` gives options, and afterwards has the ``report`` and the
    ``result``. ``workers`` is a number of processes or a function like ``map``.

    Examples
    --------
    >>> t = np.linspace(0, 5, 50)
    >>> amperes = 3e-9 * np.exp(-t / 2)
    >>> (size, lifetime), covariance = curve_fit(lambda t, a, b: a * np.exp(-t / b), t, amperes, [1e-9, 1])
    >>> print(f"{size:.3g} {lifetime:.3g}")
    3e-09 2
    """
    if "args" in kwargs:
        raise ValueError("curve_fit takes no args=; give the model its constants with functools.partial")
    start, low, high = _start_and_bounds(f, p0, bounds)
    is_bounded = np.isfinite(low).any() or np.isfinite(high).any()
    method = method or ("trf" if is_bounded else "lm")
    xdata, observed, sigma = _checked_data(xdata, ydata, sigma, check_finite, nan_policy)
    if method == "lm" and 1 < observed.size < start.size:
        raise TypeError(f"the {start.size} parameters must not exceed the {observed.size} data points")
    weigh = _weighting(sigma, observed.size)
    residuals = functools.partial(_residuals, f, xdata, observed, weigh)

    is_transposed = method == "lm" and kwargs.pop("col_deriv", False)
    call = _in_terms_of_least_squares(kwargs, method)
    call |= {"fun": residuals, "x0": start, "bounds": (low, high), "method": method, "workers": workers}
    # scipy lets a single ydata pass, to be compared with each value of the model. "lm" would refuse that.
    if observed.size < start.size and method == "lm":
        call["method"] = "trf"
    if callable(jac):
        call["jac"] = functools.partial(_jacobian, jac, xdata, weigh, is_transposed)
    elif jac is not None:
        call["jac"] = jac
    stop = stopper_in(call, stop)
    result = solve_least_squares(call, stop)
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    if stop.confirm and NOT_CHECKED in result.message:
        text = "The limit on calls, or a stop of yours, ended the fit before it was shown to be a minimum"
        warnings.warn(text, OptimizeWarning, stacklevel=2)

    # Under noise, our steps have fitted a Jacobian if they could.
    is_fitted = np.any(result.fun_stderr != 0) and np.isfinite(result.jac).all()
    if not is_fitted and stop.confirm and not callable(jac) and call.get("loss", "linear") == "linear":
        _renew_jacobian(result, residuals, typical_sizes(result.x, start), low, high)
    covariance = _covariance(result, absolute_sigma, may_be_singular=method != "lm")
    if covariance is None:
        covariance = np.full((start.size, start.size), np.inf)
        warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, stacklevel=2)
    if full_output:
        return result.x, covariance, _details(result, method), result.message, result.status
    return result.x, covariance


def _start_and_bounds(
    f: Callable[..., Any], p0: ArrayLike | None, bounds: Any
) -> tuple[Floats, Floats, Floats]:
    """Return the start and the bounds. scipy's default start is 1, or else a point within the bounds."""
    if p0 is None:
        kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
        size = sum(item.kind in kinds for item in inspect.signature(f).parameters.values()) - 1
        if size < 1:
            raise ValueError("Unable to determine number of fit parameters; pass p0=")
    else:
        size = np.size(p0)
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    low, high = (np.broadcast_to(np.asarray(side, float), size) for side in sides)
    if p0 is not None:
        return np.ravel(p0).astype(float), low, high
    start = np.ones(size)
    start = np.where(np.isfinite(low), low + 1, start)
    start = np.where(np.isfinite(high), high - 1, start)
    has_both = np.isfinite(low) & np.isfinite(high)
    start[has_both] = (low[has_both] + high[has_both]) / 2
    return start, low, high


def _checked_data(
    xdata: Any, ydata: ArrayLike, sigma: ArrayLike | None, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Floats, Floats | None]:
    """Return the data as arrays, less the points that the policy for NaN leaves out."""
    if check_finite is None:
        check_finite = nan_policy is None
    as_array: Callable[..., Floats] = np.asarray
    if check_finite:
        as_array = np.asarray_chkfinite
    observed = as_array(ydata, float)
    if isinstance(xdata, list | tuple | np.ndarray):  # Anything else goes to the model as it is.
        xdata = as_array(xdata, float)
    errors = None if sigma is None else np.asarray(sigma, float)
    if not observed.size:
        raise ValueError("ydata must not be empty")
    if check_finite or nan_policy is None:
        return xdata, observed, errors
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', got {nan_policy!r}")
    has_no_x = np.isnan(np.asarray(xdata, float)).reshape(-1, observed.size).any(axis=0)
    is_kept = ~np.isnan(observed) & ~has_no_x
    if is_kept.all():
        return xdata, observed, errors
    if nan_policy == "raise":
        raise ValueError("The input contains nan values")
    if errors is not None and errors.size > 1:
        errors = errors[is_kept] if errors.ndim == 1 else errors[is_kept][:, is_kept]
    return np.asarray(xdata, float)[..., is_kept], observed[is_kept], errors


def _weighting(sigma: Floats | None, n_points: int) -> Callable[[Floats], Floats]:
    """Return the function that divides residuals, or the rows of a Jacobian, by their errors."""
    if sigma is None:
        return np.asarray
    if sigma.size == 1 or sigma.shape == (n_points,):
        return functools.partial(_divide_rows, sigma.ravel())
    if sigma.shape != (n_points, n_points):
        raise ValueError(f"sigma must hold one error a point, or their covariance, got shape {sigma.shape}")
    try:
        factor = linalg.cholesky(sigma, lower=True)
    except linalg.LinAlgError as error:
        raise ValueError("sigma must be positive definite") from error
    return functools.partial(linalg.solve_triangular, factor, lower=True, check_finite=False)


def _divide_rows(errors: Floats, rows: Floats) -> Floats:
    return (rows.T / errors).T


def _residuals(f: Any, xdata: Any, observed: Floats, weigh: Any, parameters: Floats) -> Floats:
    return weigh(np.asarray(f(xdata, *parameters) - observed))


def _jacobian(jac: Any, xdata: Any, weigh: Any, is_transposed: bool, parameters: Floats) -> Floats:
    matrix = np.asarray(jac(xdata, *parameters))
    return weigh(matrix.T if is_transposed else matrix)


def _in_terms_of_least_squares(options: Call, method: str) -> Call:
    """Return the options under the names that least_squares has for them. For "lm" they are leastsq's."""
    call = dict(options)
    if limit := call.pop("maxfev", None):
        call.setdefault("max_nfev", limit)
    if method != "lm":
        return call
    if relative_error := call.pop("epsfcn", None):
        call["diff_step"] = relative_error**0.5
    diagonal = call.pop("diag", None)
    call["x_scale"] = "jac" if diagonal is None else 1 / np.asarray(diagonal, float)
    call.pop("factor", None)  # It bounds only the first step, and least_squares has no such option.
    tiny = np.finfo(float).eps
    return call | {name: max(call[name], tiny) for name in ("ftol", "xtol", "gtol") if name in call}


def _renew_jacobian(result: OptimizeResult, residuals: Any, sizes: Floats, low: Floats, high: Floats) -> None:
    """Replace the solver's Jacobian, whose tiny steps may have seen only rounding or jitter."""

    def counted(point: Floats) -> Floats:
        result.nfev += 1
        found = result_or_domain_error(residuals, point)
        return np.full(len(result.fun), np.nan) if isinstance(found, Exception) else found

    def costs(points: Floats) -> Floats:
        return np.array([np.sum(counted(point) ** 2) / 2 for point in np.clip(points, low, high)])

    with np.errstate(all="ignore"):
        sizes = narrowed_sizes(costs, result.x, result.cost, np.minimum(sizes, high - low))
        jacobian = steady_jacobian(counted, result.x, sizes, low, high)
    if np.isfinite(jacobian).all():
        result.jac = jacobian


def _covariance(result: OptimizeResult, is_absolute: bool, may_be_singular: bool) -> Floats | None:
    """Return the parameters' covariance, or None if the data do not determine it."""
    jacobian = result.jac
    n_points, n_parameters = jacobian.shape
    if not np.isfinite(jacobian).all() or (not is_absolute and n_points <= n_parameters):
        return None
    # Columns of length 1 keep a parameter in small units from passing for an undetermined one.
    lengths = np.linalg.norm(jacobian, axis=0)
    if lengths.all() and np.linalg.matrix_rank(jacobian / lengths) == n_parameters:
        inverse = np.linalg.pinv(jacobian / lengths) / lengths[:, None]
    elif may_be_singular:
        inverse = linalg.pinv(jacobian)
    else:
        return None
    variance = 1.0 if is_absolute else 2 * result.cost / (n_points - n_parameters)
    return variance * inverse @ inverse.T


def _details(result: OptimizeResult, method: str) -> dict[str, Any]:
    """Return scipy's `infodict`, which for "lm" also has the Jacobian's QR factorization."""
    details = {"nfev": result.nfev, "fvec": result.fun}
    if method != "lm" or not np.isfinite(result.jac).all():
        return details
    q, r, order = linalg.qr(result.jac, mode="economic", pivoting=True)
    packed = np.zeros(result.jac.shape)
    packed[: len(r)] = r
    return details | {"fjac": packed.T, "ipvt": order, "qtf": q.T @ result.fun}
