import pytest

from controller.guard import claims
from controller.limits import Cause, Reason
from controller.web.explain import why_of, why_short


@pytest.mark.parametrize("cause", Cause)
def test_every_cause_has_a_sentence(cause):
    reason = Reason(cause, "{0} yard")
    for text in (why_of(reason).sentence, why_short(reason)):
        assert text[0].isupper()
        assert text.endswith(".")
        assert cause is not Cause.CIRCUIT or "{0} yard" in text


def test_each_of_the_guards_fail_safe_reasons_has_its_own():
    reasons = [
        one for one in vars(claims).values() if isinstance(one, Reason) and one.cause is Cause.FAILSAFE
    ]
    reasons += [Reason(Cause.FAILSAFE), Reason(Cause.FAILSAFE, "circuit:yard silent")]
    assert len({why_of(reason).sentence for reason in reasons}) == len(reasons) > 4
