"""Rewrite every generated table and plot from the figures stored in benchmarks/results/, and measure nothing.

    python benchmarks/write.py

That covers the README's headlines, docs/benchmarks.md, docs/reproduction.md, the plots of scores and throughput, and
the longer tables beside the data. labels.py and the scripts in gpu/ write their own tables when they run.
"""

import compare
import drop_in
import fitting
import headlines
import held_out
import lbfgsb
import pictures
import reproduction_page
import score_tables
import successors
import workers

if __name__ == "__main__":
    for script in (compare, drop_in, fitting, held_out, lbfgsb, score_tables, workers):
        script.write()
    successors.write()
    reproduction_page.write()
    headlines.write()
    pictures.scores()
