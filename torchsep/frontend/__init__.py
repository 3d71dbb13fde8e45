"""Analysis before separation: faulty channels, synchronisation, TDOAs, VAD and diarisation."""
