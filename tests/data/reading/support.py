def european(text):
    return text.translate(str.maketrans(",.", ".,"))
