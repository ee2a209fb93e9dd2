"""One module a file format. `data.detect` finds them, so a new format is one new file here.

Each module has:

- `DESCRIPTION`: what the format is called in messages.
- `recognises(source) -> bool`: by the content. It is quick, and leaves faults to `read`.
- `read(source) -> list[Parts]`.
- Optionally `FALLBACK = True`, to be tried after the others.
- Optionally `choose(sources) -> list[Source]`: which of its files in one folder make up a stock.
- Optionally `is_whole(sources) -> bool`: whether those are a stock by themselves, so that the other
  files of the folder may only add to it.
"""
