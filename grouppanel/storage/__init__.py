"""The file format, which docs/saving.md describes.

``archive``
    Writes and reads the zip of JSON and arrays, and runs the migrations.
``codec``
    Turns records into JSON and back.
``zones``
    Names time zones, and finds them again.
``version1``
    The migration from format version 1.
"""
