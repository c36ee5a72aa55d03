"""All that is particular to the ADALM-Pluto. The rest of the testbed sees only `driver`."""
