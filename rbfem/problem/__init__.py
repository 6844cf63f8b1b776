"""Plain frozen data: contracts, markets, boxes, time grids and specs."""
