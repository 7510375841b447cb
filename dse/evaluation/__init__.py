"""From a design to its SNR loss: the bit-true engine, its kernels, and the analytic estimate."""
