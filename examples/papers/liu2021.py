"""H. Liu, X. Yuan and Y.-J. A. Zhang, "Reconfigurable Intelligent Surface Enabled Federated
Learning", arXiv 2011.10282: a RIS, a combiner and the device selection, designed together.

40 devices of unequal size in two clusters, 5 antennas and a RIS of 40 elements. The design
minimises the paper's bound: zero-forcing's noise, plus 4 (the share of data left out)².

Departures: L-BFGS and greedy removal stand for its SCA and Gibbs sampling, and `aircomp` finds its
own combiner. There is one channel, with a tenth of the samples, for 300 rounds and not 500.
Reference: a run of the authors' code (liuhang1994/RIS-FL) on this very channel, at these sizes,
with one index mended that shifts the dense layers' gradients. Its weights and samples differ.
"""

import numpy as np
import torch
from torch import nn
from torchvision.transforms import Normalize

import airgrad

K, M, L = 40, 5, 40
THEIR_ACCURACY = {"error-free": 0.739, "RIS and selection": 0.719}
rng = np.random.default_rng(0)


def fading(*shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


held = rng.permutation(rng.uniform(1, 2, K) * np.repeat([10, 100], K // 2))
x, y = rng.uniform(-20, 0, K) + np.repeat([0, 120], K // 2), rng.uniform(-10, 10, K)
to_server, to_ris = (0.0261 / np.sqrt((x - at) ** 2 + y**2 + 10**2) for at in (-50, 0))  # λ/4πd
element = np.sqrt(10 * (0.1 * L) ** 2 / (4 * np.pi)) * to_ris * 0.0261 / 50
direct = torch.tensor(fading(M, K) * np.sqrt(10**0.5 * to_server**3.76 * 1e9))  # at 90 dB
reflected = torch.tensor(fading(M, L, 1) * fading(L, K) * element * np.sqrt(1e9))


def designs(ris):
    """(bound, channel, chosen devices): with all of them, and then with one fewer each time."""
    f, phases = (torch.ones(size).double().requires_grad_() for size in ((M, 2), L))
    chosen, shares = np.arange(K), torch.tensor(held / held.sum())

    def channel_and_noises():
        h = direct + ris * torch.exp(1j * phases) @ reflected
        gains = (torch.view_as_complex(f).conj() @ h).abs() ** 2 / f.square().sum()
        return h, (shares**2 / gains)[chosen] / shares[chosen].sum() ** 2

    def smooth_maximum():
        f.grad = phases.grad = None
        (loss := torch.logsumexp(20 * channel_and_noises()[1].log(), 0)).backward()
        return loss

    while len(chosen) > K // 4:
        solver = torch.optim.LBFGS([f, phases], max_iter=60, line_search_fn="strong_wolfe")
        solver.step(smooth_maximum)
        h, noises = (each.detach() for each in channel_and_noises())
        yield float(noises.max() + 4 * (1 - shares[chosen].sum()) ** 2), h.numpy(), chosen
        chosen = np.delete(chosen, (noises / shares[chosen] ** 2).argmax())  # the weakest


def partition(labels, rng):
    return np.split(rng.permutation(len(labels)), np.cumsum(held.astype(int)))[:K]


def cnn():
    pooled = [nn.MaxPool2d(2), nn.ReLU()]
    body = [nn.Conv2d(1, 10, 5), *pooled, nn.Conv2d(10, 20, 5), nn.BatchNorm2d(20), *pooled]
    dense = [nn.Flatten(), nn.Linear(320, 50), nn.ReLU(), nn.Dropout(), nn.Linear(50, 10)]
    return nn.Sequential(Normalize(0.5, 0.5), *body, *dense)


paper = airgrad.testing.Reproduction(__doc__, dataset="fashion_mnist")
steered, plain = list(designs(ris=1)), list(designs(ris=0))
found = {"RIS and selection": min(steered), "selection alone": min(plain), "neither": plain[0]}
cases = {
    name: {"channel.model": lambda h=h: h[None], "learning.selection": lambda rows=rows: rows}
    for name, (_, h, rows) in found.items()
}
job = {"link": "model", "csi": "perfect", "devices": K, "antennas": M, "model": cnn, "batch": 200}
job |= {"scheme": "aircomp", "options": {"unbiased": True, "leave_out_db": 300}, **paper.data}
job |= {"rounds": 6 if paper.quick else 300}
job["learning"] = {"partition": partition, "optimiser": "sgd", "rate": 0.01}
job["learning"]["test_every"] = 2 if paper.quick else 30
# 3 dB, since they send one real entry a symbol and `aircomp` sends two.
study = airgrad.compare(job, schemes=["error-free"], cases=cases, snr_db=3, seeds=1)
ours, best = study.summary().set_index("scheme"), min(steered)[0]
paper.compare("The bound, with RIS and selection", f"{best:.3f}", "0.223", best <= 0.223)
errors = ours.mean_nmse_db[list(found)]
in_order = (errors.diff().dropna() > 6).all()
paper.compare(f"NMSE: {', '.join(found)}", f"{errors.round(1).tolist()} dB", "rising", in_order)
for name, theirs in {} if paper.quick else THEIR_ACCURACY.items():
    near = abs(ours.accuracy[name] - theirs) < 0.03
    paper.compare(f"Accuracy, {name}", f"{ours.accuracy[name]:.1%}", f"{theirs:.1%}", near)
if not paper.quick:
    gain = ours.accuracy["RIS and selection"] - ours.accuracy["neither"]
    paper.compare("Gain over neither", f"{gain:.1%}", "substantial", gain > 0.03, required=False)
paper.finish(study.plot(x="round", y="accuracy", by="scheme"))
