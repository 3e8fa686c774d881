"""The laws that every operation keeps, each written once and run over one table.

table      every public function and field, with the costs and variants that it takes
problems   a small problem as plain arrays, and the changes that the laws make to it
routes     thresholds that send a small problem down the routes for large ones
running    one case of the table, run and compared
test_*     the laws
"""
