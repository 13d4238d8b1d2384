"""Turning the basis of the noises, against loadings that keep a column for every noise."""

from collections import deque

import numpy as np
import pytest

from fusionnet.audit.loadings import Loadings


@pytest.mark.parametrize("past", [1, 60], ids=["no past", "a long past"])
def test_the_covariance_of_all_live_vectors_survives_the_turns(past):
    random, loadings, steps = np.random.default_rng(0), Loadings(), 400
    draw = loadings.stream(lambda root: np.zeros(len(root)))
    kept = deque([(draw(np.eye(4)), np.eye(4, 4 + 2 * steps))], maxlen=past)
    for step in range(steps):
        root, gain = random.normal(size=(4, 2)), np.linalg.qr(random.normal(size=(4, 4)))[0]
        noise, vector = draw(root), np.zeros(4)
        # Now and then a step goes back to an old vector, as for a late reading.
        source, plain = kept[-min(len(kept), 5 if step % 50 == 0 else 1)]
        loadings.put(vector, gain @ loadings.get(source) + loadings.get(noise))
        plain = gain @ plain
        plain[:, 4 + 2 * step : 6 + 2 * step] += root
        kept.append((vector, plain))
    turned = np.concatenate([loadings.get(vector) for vector, _ in kept])
    plain = np.concatenate([plain for _, plain in kept])
    np.testing.assert_allclose(turned @ turned.T, plain @ plain.T, atol=1e-9)
    assert loadings.width < 64 + 4 * past + 20
