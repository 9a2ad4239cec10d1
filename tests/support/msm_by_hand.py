"""An MSM4 writer that shares nothing with the product's encoder, and sends any stamp and any signal."""

from tests.support.rtcm_streams import MS_M, bits_to_bytes


def msm4_payload(number, stamp, cells, *, more=False):
    """`cells` has code and phase in metres, by satellite number and place in the signal mask."""
    cells = {key: (code_m / MS_M, phase_m / MS_M) for key, (code_m, phase_m) in sorted(cells.items())}
    rough = {satellite: round(code_ms * 1024) for (satellite, _), (code_ms, _) in cells.items()}
    places = sorted({place for _, place in cells})
    fields = [(number, 12), (0, 12), (stamp, 30), (more, 1), (0, 18)]
    fields += [(satellite in rough, 1) for satellite in range(1, 65)]
    fields += [(place in places, 1) for place in range(1, 33)]
    fields += [((satellite, place) in cells, 1) for satellite in rough for place in places]
    fields += [(each // 1024, 8) for each in rough.values()] + [(each % 1024, 10) for each in rough.values()]
    for column, (per_ms, width) in enumerate([(2**24, 15), (2**29, 22)]):
        fields += [(round((ms[column] - rough[key[0]] / 1024) * per_ms), width) for key, ms in cells.items()]
    return bits_to_bytes(fields + [(15, 4)] * len(cells) + [(0, 1)] * len(cells) + [(40, 6)] * len(cells))
