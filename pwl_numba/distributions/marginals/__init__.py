"""One model of a risk: what it is like, in the terms that transforms and sums ask in.

`base` is the interface. `linear` and `steps` are the two kinds of table, and `mapped`,
`conditioned` and `mixed` are the exact transforms of any other.
"""
