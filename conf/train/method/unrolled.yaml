# @package _global_
method: unrolled
