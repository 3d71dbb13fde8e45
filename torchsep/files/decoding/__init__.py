"""Audio files as blocks of samples: libsndfile where it reads them whole, and else FFmpeg."""

from torchsep.files.decoding.decoder import Decoder

__all__ = ["Decoder"]
