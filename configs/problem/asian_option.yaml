# A call or a put on an arithmetic mean, of which some fixings may be done.
_target_: lrv_lightning.problems.AsianOption
domain: {}  # changes to the box, as NAME: [low, high]
