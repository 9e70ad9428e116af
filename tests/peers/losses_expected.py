"""Prints the values that tests/lua/losses_test.lua expects, from auraloss and PyTorch."""

import auraloss
import torch

t = torch.arange(6000, dtype=torch.float64)
target = (torch.sin(t * t * 2e-4) * torch.exp(-t / 900) + 0.05).view(1, 1, -1).float()
prediction = (torch.sin(t * t * 2.1e-4 + 0.3) * torch.exp(-t / 700) + 0.2 * torch.cos(t * t * 1e-3)).view(1, 1, -1)
prediction = (0.3 * prediction + 0.8 * target).float()

peers = {
    "l1": torch.nn.L1Loss(),
    "l2": torch.nn.MSELoss(),
    "log_cosh": auraloss.time.LogCoshLoss(a=3),
    "snr": auraloss.time.SNRLoss(),
    "sdr": auraloss.time.SNRLoss(zero_mean=False),
    "si_sdr": auraloss.time.SISDRLoss(),
    "spectral_convergence": auraloss.freq.STFTLoss(w_log_mag=0),
    "log_magnitude": auraloss.freq.STFTLoss(w_sc=0),
    "stft": auraloss.freq.STFTLoss(fft_size=512, hop_size=100, win_length=400, w_lin_mag=0.5),
    "multi_resolution_stft": auraloss.freq.MultiResolutionSTFTLoss(),
    "mel_stft": auraloss.freq.MelSTFTLoss(16000, n_mels=40),
}
for name, loss in peers.items():
    print(f"{name} = {loss(prediction, target).item():.8g}")

logits = torch.tensor([[1.0, -2.0, 0.5], [0.0, 3.0, 1.0]])
print(f"cross_entropy = {torch.nn.functional.cross_entropy(logits, torch.tensor([2, 0])).item():.8g}")
