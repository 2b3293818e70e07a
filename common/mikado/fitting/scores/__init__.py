"""Which score decides lone sites: the linear one, a plain sum, a learnt filter, or the pixels' likelihood."""
