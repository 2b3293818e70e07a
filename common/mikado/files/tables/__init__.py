"""The one reader of tables in text: for frames, sites, layouts, groups, labels and parameters.

    kind        what a caller knows of its table: the limits, and how to know its header
    sheet       the file's lines, cut into cells
    separator   which separator makes sense of the lines
    header      which line names the columns
    columns     which columns hold numbers, and so which lines look like rows
    table       `read_table`: the rows, without titles, units, totals and footers
    grid        a table that is one block of numbers
    notation    what one cell means
    decimals    whether 1,250 is a little over one or over a thousand

Errors are `FrameError`s whose message goes on from the file's name: see `files.blame`.
"""
