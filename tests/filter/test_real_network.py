"""The regional layer and the gradient on a real network: 37 European stations on 2018-11-04, from 06:00."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.commands.validation_inputs import HeldOutData
from streamion.filter.regional import regional_map
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.published import RegionLayer
from streamion.gnss.regions import Region
from streamion.gnss.time import MINUTE_MS, gps_ms
from streamion.scores.dstec import arcs_at_marks
from tests.support.alerts import estimate_of, real_epochs
from tests.support.products import rms
from tests.support.published import at_marks

pytestmark = pytest.mark.slow

EUROPE = Region("europe", 40, 58, -4, 27)
FROM_MS = gps_ms(datetime(2018, 11, 4, 6))
INTERVAL_MS = 5 * MINUTE_MS // 2
NEAR, FAR = ["JOZE", "ONSA", "WAB2", "YEBE"], ["GRAZ", "HERT", "LEIJ", "PENC"]
"""Held out: within 75 km of a station that is used, and 170 to 300 km from the nearest."""


@pytest.fixture(scope="module")
def steps(data):
    epochs = real_epochs([data / "2018-308"], interval_ms=INTERVAL_MS)
    return list(at_marks(epochs, INTERVAL_MS, NEAR + FAR))


def models_by_mark(steps):
    models = {}
    for epoch, estimate, _, shells in steps:
        world, fine = estimate.map, regional_map(EUROPE, estimate)
        layer = RegionLayer(fine.grid, fine.vtec_tecu, fine.correction_tecu, fine.sigma_tecu)
        if epoch.time_ms >= FROM_MS:
            models[epoch.time_ms] = world, fine, shells, replace(shells, region=layer)
    return models


def test_the_shells_meet_their_target_and_the_layer_costs_nothing_under_a_smooth_sky(data, steps):
    measured, models = HeldOutData(FROM_MS, []), models_by_mark(steps)
    for path in [data / "2018-308/stations.csv", *data.glob("2018-308/stec/*")]:
        if path.name[:4] in (*NEAR, *FAR, "stat"):
            measured.read(path)
    samples, scores_tecu = measured.samples(), []
    for names in (NEAR + FAR, NEAR, FAR):
        arcs = arcs_at_marks({name: samples[name] for name in names}, models)
        each_kind = (dict(zip(models, kind, strict=True)) for kind in zip(*models.values(), strict=True))
        rms_tecu = [arcs.score_messages(kind).rms_tecu for kind in each_kind]
        print(
            *names, "one shell {:.2f}, with the layer {:.2f}; shells {:.2f}, with it {:.2f}".format(*rms_tecu)
        )
        scores_tecu.append(rms_tecu[2:])
    assert scores_tecu[0][0] <= 0.60 and all(fine < 1.01 * shells for shells, fine in scores_tecu)


def gradients_mm_km(steps, names):
    """The index of those stations at each mark, and its alerts."""
    monitor, found, alerts = AnomalyMonitor(AlertSettings(), [EUROPE]), [], []
    for epoch, estimate, *_ in steps:
        few = NetworkEpoch.of(epoch.time_ms, [each for each in epoch.split() if each.station in names])
        result = monitor.update(few, estimate_of(few, estimate.map.vtec_tecu))
        alerts += [alert for alert in result.events if alert.kind == "gradient"]
        if epoch.time_ms >= FROM_MS:
            found.append(result.regions["europe"].gradient_mm_km)
    return np.array(found), alerts


def test_the_gradient_raises_no_alert_and_does_not_depend_on_the_receiver(steps):
    everyone = {station.station for epoch, *_ in steps for station in epoch.stations}
    index, alerts = gradients_mm_km(steps, everyone)
    print(f"gradient: median {np.median(index):.2f}, highest {index.max():.2f} mm/km")
    assert not alerts and index.min() > 0 and index.max() < 2

    one, other = (gradients_mm_km(steps, {"HUEG", name})[0] for name in ("ZIMM", "WAB2"))
    both = np.isfinite(one + other)
    print(f"one baseline: {np.median(one[both]):.2f}; receivers differ by {rms((one - other)[both]):.2f}")
    assert both.mean() > 0.5 and rms((one - other)[both]) < 0.5 * np.median(one[both])
