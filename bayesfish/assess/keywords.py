"""The keywords of `bf.model`, so that an editor can complete them."""

from typing import Any, TypedDict


class ModelKeywords(TypedDict, total=False):
    """Those of all the families, whose classes describe and check them."""

    defaults: str
    f: str
    r: str
    n1: str
    survival_sd: str
    recruitment: str
    errors: str
    catch_correlation: str
    index_correlation: str
    f_correlation: str
    survival_correlation: str
    dynamics: str
    conditioning: str
    q: str | dict[str, str]
    index_sd: str | dict[str, str]
    f_sd: str | dict[str, str]
    autocorrelation: bool
    estimate_m: bool
    year_effect: bool
    sd_by_abundance: bool
    process_error: bool
    use_se: bool
    aspic_settings: bool
    accelerate: bool
    shrink_f: bool
    shrink_n: bool
    starts: int
    f_plateau: int
    max_iterations: int
    rage: int
    qage: int
    shrink_years: int
    shrink_ages: int
    range: int
    degrees_of_freedom: float
    total_catch_sd: float
    min_sd: float
    bmsy_k: float
    timing: float
    fixed_sd: float
    max_f: float
    b0_penalty: float
    tol: float
    min_se: float
    fse: float
    power: float
    ssb_sd: float
    priors: dict[Any, Any]
    default_priors: dict[Any, Any]
    fixed: dict[Any, Any]
    bounds: dict[Any, Any]
    phases: dict[Any, Any]
    start: dict[Any, Any]
    weights: dict[Any, Any]
    depletion: dict[Any, Any]
    usual_values: dict[Any, Any]
    catch_sd: Any
    q_drift: Any
    covariates: Any
    config: Any
    shape: Any
    b0: Any
    share_q: Any
    share_sigma: Any
    depletion_limits: Any
    penalize: Any
