"""What an option can be, in the words that a refusal uses."""

CALL, PUT, EARLY = "a call", "a put", "early exercise"
KNOCK_IN, KNOCK_OUT, BARRIER = "a knock-in", "a knock-out", "a barrier"
UP, AVERAGE, DIGITAL, EXOTIC = "an upper barrier", "an average", "a digital", "another product"
AUTOCALL, ISSUER_CALL, MEMORY = "an autocall", "a call at someone's choice", "coupons with memory"
AT_MATURITY = "a barrier that is watched at maturity only"
AMERICAN, EUROPEAN = "exercise on any day", "an option with no early exercise"
CONTINUOUS, DAILY = "a barrier that is watched continuously", "a barrier that is watched daily"
