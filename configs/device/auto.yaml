# @package _global_
# The first GPU if there is one that works, else the CPU.
device: auto
