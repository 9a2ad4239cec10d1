"""The constants that shape the filter's results.

A sigma *per amplitude* is in TECU where the amplitude is one: an average place at quiet Sun. The amplitude
follows IRI, so one table serves day and night, and the whole solar cycle.
"""

from dataclasses import dataclass

from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS


@dataclass(frozen=True)
class Harmonics:
    """A Gauss-Markov process of spherical harmonics. Each one's sigma falls as (n + 1) ** -slope."""

    degree: int
    sigma_tecu: float
    """Of their sum, per amplitude."""
    slope: float
    lasts_h: float
    asymmetry: float = 1.0
    """The factor on the sigma of the terms that differ in sign between the hemispheres."""
    small_fade_faster: bool = False
    """Then `lasts_h` is that of degree 7, and goes with the wavelength."""


@dataclass(frozen=True)
class Band:
    """A Gauss-Markov process in a band along the magnetic equator: narrow across it and long along it."""

    sigma_tecu: float
    lasts_h: float
    half_width_deg: float = 25.0
    correlation_deg: float = 7.0
    profiles: int = 10
    order: int = 8
    half_sigma_order: float = 6.0


@dataclass(frozen=True)
class Bumps:
    """Gaussian bumps on a lattice, as wide as they are apart."""

    spacing_km: float
    lasts_h: float
    least_rays: int
    """That must pass a bump before it is estimated."""


@dataclass(frozen=True)
class Constants:
    # The schedule.
    step_ms: int = 10 * MINUTE_MS  # a change of phase over less time shows more noise than gradient
    short_step_ms: int = 5 * MINUTE_MS  # in a storm, after a gap, and when a station joins
    shortest_step_ms: int = MINUTE_MS // 2
    longest_change_ms: int = 30 * MINUTE_MS  # over more time, a missed slip is too likely
    sigma_every_ms: int = 30 * MINUTE_MS
    cold_after_ms: int = 27 * DAY_MS  # after a turn of the Sun, the old state is worse than none

    # The limits on one update's work. In a larger network, rays take turns.
    most_changes: int = 1100
    most_levels: int = 300
    most_bumps: int = 400
    most_receiver_biases: int = 200  # in the covariance. Each further one has a scalar filter

    # The shells. The first two are the F layer, and their ratio is its height.
    heights_km: tuple[float, ...] = (270.0, 450.0, 2200.0)
    published_degrees: tuple[int, ...] = (35, 35, 24)  # the grid of IONEX holds no higher order than 35
    lowest_deg: float = 5.0  # low rays reach far, and tell the shells apart

    # The background: the weights of seven shapes, which `climate.py` lists. The usual ones are rounded from
    # fits to published maps of eight days from 2011 to 2024, none of them a day of the reference run.
    usual_weights: tuple[float, ...] = (0.95, 0.30, 0.25, 0.28, 0.00, 0.22, 0.08)
    weight_sigmas: tuple[float, ...] = (0.30, 0.12, 0.10, 0.06, 0.10, 0.04, 0.05)
    weight_sigma_by_shell: tuple[float, ...] = (0.6, 0.6, 0.6)
    weights_last_h: float = 240.0
    iri_by_shell: tuple[float, ...] = (0.6, 0.3, 0.1)
    constant_by_shell: tuple[float, ...] = (0.3, 0.0, 0.7)

    # The solar level, and the amplitude that follows from it.
    first_guess_sfu: float = 120.0
    first_sigma_sfu: float = 60.0
    walk_sfu2_per_h: float = 0.5
    flux_lag_ms: int = DAY_MS
    flux_response: float = 0.5  # the ionosphere follows the mean of the daily flux and its long-term average
    quiet_tecu: float = 6.0  # IRI's global mean where the amplitude is one
    floor_tecu: float = 3.0  # what the ionosphere varies by does not vanish with it
    floor_share: float = 0.15  # the same at night, as a share of the global mean
    contrast_power: float = 0.65  # IRI's error grows with IRI, but less than in proportion

    # The components that are added to the background.
    pattern: Harmonics = Harmonics(12, 1.0, 0.6, 72.0)
    pattern_without_iri: Harmonics = Harmonics(12, 10.0, 1.7, 72.0)
    weather: Harmonics = Harmonics(15, 0.7, 0.8, 5.0, small_fade_faster=True)
    tropics: Band = Band(1.15, 6.0)
    height: Harmonics = Harmonics(6, 0.3, 0.8, 6.0)
    upper_pattern: Harmonics = Harmonics(6, 0.15, 0.6, 72.0, asymmetry=0.3)
    upper_zones: Band = Band(
        0.9, 120.0, half_width_deg=55.0, correlation_deg=7.0, profiles=16, order=1, half_sigma_order=1.1
    )
    upper_weather: Harmonics = Harmonics(7, 0.15, 0.8, 10.0, asymmetry=0.3)

    # Activity: the factor on the weather's process noise.
    most_activity: float = 6.0
    stormy_activity: float = 1.5
    usual_variance_ratio: float = 1.5  # of a quiet day's phase updates
    rough_power: float = 0.3  # of the residuals' variance, by which a rough sky raises that ratio
    activity_lasts_ms: int = 30 * MINUTE_MS

    # Local detail. Its roughness is the sigma of a bump, per amplitude.
    bumps: tuple[Bumps, ...] = (Bumps(300.0, 1.5, 1), Bumps(120.0, 1.0, 8))
    first_roughness_tecu: float = 0.05
    roughness_range_tecu: tuple[float, float] = (0.02, 5.0)
    estimated_from_tecu: float = 0.2  # a smoother place's bumps would only fit noise
    roughness_per_roti_min: float = 2.5  # ROTI shows rough sky at once: no bump near it is smoother than this
    quiet_roti_tecu_min: float = 0.15
    roughness_learnt_ms: int = 17 * MINUTE_MS
    roughness_lasts_ms: int = 2 * HOUR_MS  # where no ray passes
    most_roughness_ratio: float = 30.0  # of the variance that one update asks for to the present one
    roughness_damping: float = 0.02  # in degrees of freedom: less evidence than this changes nothing

    # The noise of a phase change in five minutes at the zenith. It grows with the slant factor squared.
    change_tecu: float = 0.06  # multipath
    change_per_amplitude_tecu: float = 0.06  # structure finer than the model's
    tropical_noise: float = 0.3  # the share that the tropics add to the amplitude
    crowding: float = 0.25  # rays through one grid cell share errors: the variance that each adds
    most_crowded: float = 4.0  # rays. More than these resolve the cell, through the finer bumps
    noise_range: tuple[float, float] = (0.5, 5.0)  # a receiver's learnt factor. More is the detail's to fit
    noise_learnt_ms: int = 33 * MINUTE_MS
    detail_in_a_step: float = 1.5  # the change of local detail along a ray in five minutes, over its sigma

    # The noise of a level.
    level_tecu: float = 2.0
    level_per_amplitude_tecu: float = 0.6
    beidou_level_tecu: float = 4.0  # its satellites' biases differ by type of receiver
    level_lasts_ms: int = 30 * MINUTE_MS  # at activity 1. More frequent levels repeat their errors
    catching_up_level_ms: int = 10 * MINUTE_MS  # after a gap, only levels show what it hid

    # The biases.
    unknown_satellite_tecu: float = 30.0
    unknown_receiver_tecu: float = 100.0  # so wide that a first value does not hold the level
    satellite_walk_tecu: float = 0.02  # in an hour
    receiver_walk_tecu: float = 0.15
    scalar_walk_tecu: float = 0.5  # outside the covariance, a bias must also keep up as the field improves
    bias_kept_ms: int = 7 * DAY_MS
    receiver_kept_ms: int = 2 * DAY_MS

    # Screening, in sigmas.
    change_outlier: float = 8.0
    level_outlier: float = 5.0
    heavy_tail: float = 8.0  # where Student's distribution halves a residual's weight
    jump: float = 1.5  # three in four of a receiver's levels must be this far off
    divergence: float = 2.0  # of a receiver's mean code from its levelled phase, before it casts a doubt
    doubt_factor: float = 2.0  # on the excess, since the noise hides the first of a drift
    doubt_reaches_km: float = 2000.0
    contradiction: float = 4.0  # of a published bias by the data

    # The published sigma. Real errors last longer than the model's, so a bias's formal sigma is too small.
    bias_inflation: float = 1.8
    tropical_inflation: float = (
        1.7  # of VTEC's, since a lone station takes the crests beside it for its level
    )
    # The error of the level, which comes of taking a deep ionosphere for three shells.
    least_sigma_tecu: float = 0.6
    level_sigma_per_amplitude_tecu: float = 0.2
    upper_share: float = 0.22  # of the upper shell's content, whose true height is unknown
    # The error that differs between a receiver's rays, per slant factor. Fitted to held-out arcs.
    local_share: float = 0.37  # of the formal sigma of a low ray less the zenith's
    unseen_tecu: float = 1.05  # where the IRI share is one
    unseen_tropics_tecu: float = 3.6  # what the magnetic equator adds to that
    per_roughness_tecu: float = 0.9  # the variance that each TECU of roughness nearby adds
    pass_correlation: float = 0.75  # of that error, between the smoother's two passes
    fit_weight_power: float = 3.0  # of the local sigma, in the map's fit to degree 15
    # The IRI share.
    seen_within_km: float = 850.0  # of a pierce point, the IRI share falls
    seen_per_ray_h: float = 2.4


CONSTANTS = Constants()
