"""`dse paper`: the baseline, the adaptive designs and the claims, from the four scenarios' grids."""
