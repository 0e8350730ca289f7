"""Helpers for tests that write small tables."""

import io
from datetime import datetime

import openpyxl


def utc(text):
    return datetime.fromisoformat(f"{text}+00:00").timestamp()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()
