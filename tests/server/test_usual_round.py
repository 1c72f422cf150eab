"""The guess at a round, by which near workers send their sums unasked."""

import pytest

import rennala
from rennala_server.rounds.usual_round import RecentRounds, recent_rounds_for


def usual_after(rounds, present=(0, 1), name="rennala"):
    document = {"method": {"name": name, "batch_size": 8}, "workers": [{"count": 2}]}
    recent = recent_rounds_for(rennala.load(document))
    for seconds, counts in enumerate(rounds, 1):
        recent.note(dict(enumerate(counts)), seconds)
    return recent.usual(set(present))


def test_the_commonest_counts_are_usual_with_the_median_time():
    assert usual_after([(4, 4), (5, 3), (4, 4), (3, 5), (4, 4)]) == ({0: 4, 1: 4}, 3)
    assert usual_after([(4, 4)] * 8 + [(6, 2)] * 5).counts == {0: 6, 1: 2}
    assert usual_after([(6, 3)] * 3, name="malenia").counts == {0: 6, 1: 3}


@pytest.mark.parametrize(
    "rounds",
    [[], [(4, 4), (5, 3), (4, 4), (3, 5)], [(6, 6)] * 8, [(6, 2)] * 7 + [(6, 6)]],
    ids=["none yet", "too varied", "more than the rule needs", "a worker has sped up"],
)
def test_there_is_no_guess(rounds):
    assert usual_after(rounds) is None


@pytest.mark.parametrize("present", [[0], [0, 1, 2]])
def test_a_guess_is_only_for_the_same_workers(present):
    assert usual_after([(4, 4)] * 8, present) is None


@pytest.mark.parametrize("keys", [{"local": {"late": 0}}, {"adapt": True}])
def test_local_steps_are_always_asked_for(keys):
    assert recent_rounds_for(rennala.load(keys)) is None


def test_a_users_rule_is_never_asked_about_no_gradients():
    class Anyone(rennala.Method):
        def ready(self, counts):
            return max(counts.values()) >= 1

    recent = RecentRounds(Anyone(1, 1))
    for _ in range(3):
        recent.note({0: 1}, 0.1)
    assert recent.usual({0}) == ({0: 1}, 0.1)
