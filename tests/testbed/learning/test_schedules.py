import pytest
import torch
from torch.optim import lr_scheduler

from fl import schedules


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda t: schedules.step(t, 10), lambda o: lr_scheduler.StepLR(o, 4)),
        (lambda t: schedules.step(t, 10, 3, 0.5), lambda o: lr_scheduler.StepLR(o, 3, 0.5)),
        (lambda t: schedules.cosine(t, 10), lambda o: lr_scheduler.CosineAnnealingLR(o, 10)),
    ],
)
def test_factors_are_those_of_torch(ours, theirs):
    optimiser = torch.optim.SGD([torch.zeros(1)], 1.0)
    scheduler = theirs(optimiser)
    for round in range(1, 11):
        assert ours(round) == pytest.approx(scheduler.get_last_lr()[0])
        optimiser.step()
        scheduler.step()


@pytest.mark.parametrize(
    ("schedule", "factors"),
    [("inverse-sqrt", [1, 2**-0.5, 3**-0.5]), (lambda round, rounds: rounds - round, [2, 1, 0])],
)
def test_the_devices_get_the_scheduled_rate(run, schedule, factors):
    def tell(model, rate, optimiser):
        next(model.parameters()).data += 1e-3
        assert optimiser.defaults["lr"] == rate
        return rate

    found = run(algorithm=tell, schedule=schedule, local_rate=0.2).rounds
    assert [line["train_loss"] / 0.2 for line in found] == pytest.approx(factors)


def test_lengthening_a_run_whose_schedule_follows_its_length_is_warned_of(run, tmp_path):
    run(tmp_path, schedule="cosine")
    with pytest.warns(UserWarning, match="first 3 followed the schedule for 3"):
        run(tmp_path, {"rounds": 5, "resume": True}, schedule="cosine")
