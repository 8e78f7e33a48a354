"""Taking the tones of a `Tones` block off its grid."""
