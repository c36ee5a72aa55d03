"""The receive chain of every link and of replay: from a frame's samples to the gradients."""

import time
from collections.abc import Callable

import numpy as np

import receivers
from dsp.estimation import ChannelState, estimate, whiten
from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.net.messages import Arrays, Decoded, FrameRecord, KnownChannel, Manifest
from testbed.setup.framing import Framing
from testbed.setup.plugins import load_plugin

_DENSE = ("lmmse", "mrc", "lowrank")  # these never set a device to zero, so they have no support
_SHOWN = 4  # antennas and devices in a snapshot


class Decoder:
    """Knows the configuration, and of a frame only what its record holds."""

    def __init__(self, config: Config) -> None:
        self.framing = Framing(config, range(config.devices))
        self._name = config.receiver
        self._receiver = _receiver(config.receiver)

    def warm_up(self) -> None:
        """Compile or load the receiver's kernel now, and not in the first round."""
        if self._name in ("cs", "cs_paper", "lmmse", "mrc"):
            one = np.ones((1, 1, 1), np.complex64)
            getattr(receivers, self._name)(one, one, 1.0)

    def decode(self, record: FrameRecord, h: np.ndarray | None = None) -> Decoded:
        """Decode one frame. A caller that has the response of `record.known` may pass it as `h`."""
        manifest, began = record.manifest, time.perf_counter()
        y, channel = self._observe(record, h)
        y, h, noise_var = whiten(y, channel)
        observed = time.perf_counter()
        side = self._side(manifest, float(channel.error.mean()) / noise_var if noise_var else 0.0)
        x = self._separate(y, h, noise_var, side)
        separated = time.perf_counter()
        gradients = side.to_gradients(x)
        support = [] if self._name in _DENSE else _support_counts(x, manifest.entries)
        return Decoded(
            devices=manifest.devices,
            gradients=gradients,
            power=channel.power.mean(axis=0).tolist(),
            noise=float(channel.noise.mean()),
            support_counts=support,
            snapshot=self._snapshot(record, channel) if manifest.start == 0 else {},
            seconds={
                "estimate": observed - began,
                "decode": separated - observed,
                "unscramble": time.perf_counter() - separated,
            },
        )

    def _observe(
        self, record: FrameRecord, h: np.ndarray | None
    ) -> tuple[np.ndarray, ChannelState]:
        frame, samples = self.framing.format, record.samples
        if record.domain == "time":
            start = frame.locate(samples, record.latest_start) if record.latest_start else 0
            length = frame.length(self.framing.data_symbols(record.manifest.entries))
            pilots, y = frame.split(frame.demodulate(samples[:, start : start + length]))
        else:
            grid = samples.reshape(len(samples), -1, frame.ofdm.used)
            pilots, y = (grid, grid.transpose(1, 2, 0)) if record.known else frame.split(grid)
        if record.known:
            h = frame.ofdm.response(record.known.taps) if h is None else h
            return y, _told(record.known, h)
        try:
            fit = frame.pilots.fit(pilots)
        except ValueError as error:
            raise InputError(f"in the section `frame`, {error}") from error
        return y, estimate(frame.pilots, fit, record.manifest.devices)

    def _side(self, manifest: Manifest, channel_error: float) -> receivers.SideInfo:
        return receivers.SideInfo(
            scrambling=self.framing.scrambling(manifest.entries, manifest.devices),
            norms=np.array(manifest.norms),
            batch_sizes=np.array(manifest.batch_sizes),
            layers=tuple(receivers.Layer(**dict(layer)) for layer in manifest.layers),
            start=manifest.start,
            channel_error=channel_error,
        )

    def _separate(
        self, y: np.ndarray, h: np.ndarray, noise_var: float, side: receivers.SideInfo
    ) -> np.ndarray:
        shape = (*y.shape[:2], h.shape[2])
        if not side.entries:
            return np.zeros(shape, np.float32)
        x = np.asarray(self._receiver(y, h, noise_var, side))
        if x.shape != shape or x.dtype.kind not in "fiu":
            raise InputError(
                f"the receiver {self._name} returned {x.dtype} of shape {x.shape}; it must return "
                f"real (symbols, subcarriers, devices), here {shape}"
            )
        if not np.isfinite(x).all():
            raise RunError(
                f"the receiver {self._name} returned NaN or infinite symbols, which would ruin "
                "the model; look for a division by zero in it"
            )
        return x

    def _snapshot(self, record: FrameRecord, channel: ChannelState) -> Arrays:
        pilots = self.framing.format.pilots
        ofdm, samples = pilots.ofdm, record.samples[:_SHOWN]
        responses = channel.h[:, :_SHOWN, :_SHOWN].transpose(1, 2, 0)
        cir = ofdm.to_time(responses)[..., : pilots.window] * (ofdm.fft_size**0.5 / ofdm.used)
        spectrum = np.zeros(ofdm.fft_size)
        if record.domain == "time":
            blocks = samples[:, : samples.shape[1] // ofdm.fft_size * ofdm.fft_size]
            taper = np.hanning(ofdm.fft_size) * np.sqrt(8 / 3)
            tapered = blocks.reshape(-1, ofdm.fft_size) * taper.astype(np.float32)
            spectrum = np.mean(np.abs(np.fft.fft(tapered, norm="ortho")) ** 2, axis=0)
        elif samples.size:
            spectrum[ofdm.bins] = np.mean(np.abs(samples.reshape(-1, ofdm.used)) ** 2, axis=0)
        return {
            "cir": cir.transpose(2, 0, 1).astype(np.complex64),
            "spectrum": np.fft.fftshift(spectrum).astype(np.float32),
        }


def _receiver(name: str) -> Callable[..., np.ndarray]:
    if ":" in name:
        return load_plugin(name, "receiver", ("y", "h", "noise_var", "side"))
    if name == "perfect":
        raise InputError("receiver is perfect, which decodes nothing; name another, such as cs")
    chosen = getattr(receivers, name)
    return chosen if name == "lowrank" else lambda y, h, noise_var, side: chosen(y, h, noise_var)


def _told(known: KnownChannel, h: np.ndarray) -> ChannelState:
    antennas = h.shape[1]
    power = np.square(np.abs(known.taps), dtype=np.float64).sum(axis=0)
    return ChannelState(h, power, np.full(antennas, known.noise_power), np.zeros(antennas))


def _support_counts(x: np.ndarray, entries: int) -> list[int]:
    active = (x != 0).view(np.uint8).sum(axis=2, dtype=np.uint16)
    return np.bincount(active.ravel()[:entries]).tolist()
