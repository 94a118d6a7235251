"""The MACHe3 paper's method, one module per step. docs/wavelet.md is the map."""
