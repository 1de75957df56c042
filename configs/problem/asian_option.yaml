# A call or a put on an arithmetic mean, of which some fixings may be done.
_target_: lrv_lightning.problems.AsianOption
fixings: 12  # the most that a trade has, done and left
domain: {}  # changes to the box, as NAME: [low, high]
