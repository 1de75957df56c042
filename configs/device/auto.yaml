# @package _global_
# The first GPU if there is one, else the CPU.
device: auto
