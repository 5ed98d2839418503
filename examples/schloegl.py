"""Schlögl's bistable network as a master equation, as a Langevin equation, and with linear noise."""

import nessfp as nf

network = nf.Reactions({"2 X <-> 3 X": (0.15, 0.0015), "0 <-> X": (5, 2.95)})
levels = network.levels()
print(levels)

# All the dissipation lies in the cycle of the two reactions, which one continuous variable cannot show.
print(levels.master_equation.channel_entropy_production)
levels.plot().figure.savefig("schloegl.png")
