"""How a configuration lays a gradient out in frames. Both ends of the link derive it alike."""

from collections.abc import Sequence

from dsp.frame import FrameFormat
from dsp.ofdm import Ofdm, centred_subcarriers
from dsp.payload import Scrambling
from dsp.pilots import Pilots
from testbed.config import Config
from testbed.errors import InputError


def frame_format(config: Config) -> FrameFormat:
    """The waveform. Radios that drift get pilots at both ends of the frame."""
    frame = config.frame
    symbols = None if frame.pilot_symbols == "auto" else frame.pilot_symbols
    chosen = None if frame.subcarriers == "all" else frame.subcarriers
    try:
        indices = centred_subcarriers(chosen) if isinstance(chosen, int) else chosen
        ofdm = Ofdm(frame.fft_size, frame.prefix, indices)
        blocks = 2 if config.free_running else 1
        return FrameFormat(Pilots(ofdm, config.devices, frame.pilot_window, symbols, blocks))
    except ValueError as error:
        raise InputError(f"in the section `frame`, {error}") from error


class Framing:
    """Cuts a gradient into frames, and knows the scrambling of the given devices."""

    def __init__(self, config: Config, devices: Sequence[int] = ()) -> None:
        self.format = frame_format(config)
        self.capacity = config.frame.max_symbols * self.format.ofdm.used
        self._config = config
        self._rows = {device: row for row, device in enumerate(devices)}
        self._drawn: dict[int, Scrambling] = {}

    def pieces(self, size: int) -> list[tuple[int, int]]:
        """(start, entries) of each frame of a gradient with `size` entries."""
        return [(at, min(self.capacity, size - at)) for at in range(0, size, self.capacity)]

    def data_symbols(self, entries: int) -> int:
        """OFDM symbols that so many entries fill."""
        return -(-entries // self.format.ofdm.used)

    def scrambling(self, entries: int, devices: Sequence[int]) -> Scrambling:
        """Frames of equal length share one scrambling, so it does not grow with the model."""
        if entries not in self._drawn:
            frame = self._config.frame
            self._drawn[entries] = Scrambling.draw(
                self._config.seed,
                list(self._rows),
                entries,
                permute=frame.permute,
                flip=frame.sign_flips,
            )
        return self._drawn[entries].rows([self._rows[device] for device in devices])
