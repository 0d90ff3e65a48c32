"""Label tables, as Kaggle, Roboflow, Label Studio and Hugging Face hand them out."""
