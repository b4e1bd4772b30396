"""Prints a Lightning invoice for so many sats. It runs in Nutshell's environment."""

import secrets
import sys
import time

from bolt11 import (
    Bolt11,
    Feature,
    Features,
    FeatureState,
    MilliSatoshi,
    TagChar,
    Tags,
    encode,
)

tags = Tags()
tags.add(TagChar.description, "a test")
tags.add(TagChar.payment_hash, secrets.token_hex(32))
tags.add(TagChar.payment_secret, secrets.token_hex(32))
features = {Feature.payment_secret: FeatureState.supported}
tags.add(TagChar.features, Features.from_feature_list(features))
amount = MilliSatoshi(int(sys.argv[1]) * 1000)
invoice = Bolt11(currency="bc", amount_msat=amount, date=int(time.time()), tags=tags)
print(encode(invoice, secrets.token_hex(32)))
