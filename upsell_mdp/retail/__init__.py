"""For those who set the prices: the weekly plan, the pages, and the plots."""
