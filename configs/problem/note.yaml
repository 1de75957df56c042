# A structured note on one to five assets, from its term sheet, under any equity model.
_target_: lrv_lightning.problems.Note
terms: null  # a term sheet such as examples/step_down.yaml, or a folder of them
time_steps: null  # priced between two dates; null lets the run choose
domain: {}  # changes to the box, as NAME: [low, high]
