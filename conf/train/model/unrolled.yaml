# @package _global_
model: unrolled
