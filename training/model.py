"""The network in PyTorch. filters/segmentation/network.py runs the same one without it."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

OFFSET_UNIT = 4.0


class Layer(nn.Module):
    """A convolution, whose weights are one matrix as Muon needs, and batch normalisation."""

    def __init__(self, inputs, outputs, side=3, stride=1, *, normalised=True):
        super().__init__()
        self.shape, self.stride = (outputs, side, side, inputs), stride
        terms = side * side * inputs
        self.weight = nn.Parameter(torch.randn(outputs, terms) / terms**0.5)
        self.norm = nn.BatchNorm2d(outputs, momentum=0.01) if normalised else None
        self.bias = None if normalised else nn.Parameter(torch.zeros(outputs))

    def forward(self, x):
        kernel = self.weight.view(self.shape).permute(0, 3, 1, 2)
        x = functional.conv2d(x, kernel, self.bias, self.stride, int(self.shape[1] > 1))
        return functional.relu_(self.norm(x)) if self.norm else x

    def arrays(self):
        """The kernel as rows, columns, inputs and outputs; and the bias. Both hold the norm."""
        kernel, bias = self.weight.view(self.shape).permute(1, 2, 3, 0), self.bias
        if norm := self.norm:
            gain = norm.weight / (norm.running_var + norm.eps).sqrt()
            kernel, bias = kernel * gain, norm.bias - gain * norm.running_mean
        return kernel.detach().numpy().copy(), bias.detach().numpy().copy()


class Network(nn.Module):
    """A U-Net on a half, a quarter and an eighth of the size. Its head gives 2 x 2 pixels."""

    def __init__(self):
        super().__init__()
        self.down2, self.at2 = Layer(4, 32, 4, 2), Layer(32, 32)
        self.down4, self.at4 = Layer(32, 64, 3, 2), Layer(64, 64)
        self.down8, self.at8, self.again8 = Layer(64, 64, 3, 2), Layer(64, 64), Layer(64, 64)
        self.up4 = Layer(64, 64)
        self.narrow, self.up2 = Layer(64, 32, 1), Layer(32, 32)
        self.head = Layer(32, 12, 1, normalised=False)

    def forward(self, x):
        """The logit of the foreground, and the offset to the centre in y and x."""
        half = self.at2(self.down2(x))
        quarter = self.at4(self.down4(half))
        eighth = self.again8(self.at8(self.down8(quarter)))
        quarter = self.up4(quarter + functional.interpolate(eighth, scale_factor=2))
        half = self.up2(half + functional.interpolate(self.narrow(quarter), scale_factor=2))
        out = functional.pixel_shuffle(self.head(half).float().contiguous(), 2)
        return out[:, 0], out[:, 1:] * OFFSET_UNIT

    def save(self, path):
        """As plain arrays of float16, with the offsets in pixels."""
        arrays = {}
        for name, layer in self.named_children():
            arrays[name], arrays[f"{name}_bias"] = layer.arrays()
        arrays["head"][..., 4:] *= OFFSET_UNIT
        arrays["head_bias"][4:] *= OFFSET_UNIT
        np.savez(path, **{name: array.astype(np.float16) for name, array in arrays.items()})
