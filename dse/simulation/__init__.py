"""From blocks of samples, SNRs and designs to exact integer sums."""
