"""Meshes, however they were saved."""

import re

import pytest
import trimesh

import twin

BOX = trimesh.creation.box((10.5, 20.25, 30)).apply_translation((1.5, -2.25, 3))
STL, OBJ = BOX.export(file_type="stl_ascii"), BOX.export(file_type="obj")
PLY = BOX.export(file_type="ply", encoding="ascii").decode()
BINARY_STL, BINARY_PLY = BOX.export(file_type="stl"), BOX.export(file_type="ply")


def read(folder, kind, content):
    (path := folder / f"part.{kind}").write_bytes(content.encode() if isinstance(content, str) else content)
    return twin.Mesh.read(path, material="Al")


def is_the_box(mesh):
    volume = trimesh.Trimesh(mesh.vertices, mesh.faces).volume
    return (*mesh.center, *mesh.half_size, volume) == pytest.approx((1.5, -2.25, 3, 5.25, 10.125, 15, BOX.volume))


@pytest.mark.parametrize(("kind", "text"), [("stl", STL), ("obj", OBJ), ("ply", PLY)], ids=["stl", "obj", "ply"])
def test_text_saved_in_other_ways(tmp_path, kind, text):
    changes = [("\n", "\r"), ("\n", " \r\n\r\n  "), (" ", "\t"), (" ", "\xa0"), ("-", "\N{MINUS SIGN}"), (".", ",")]
    for old, new in changes:
        assert is_the_box(read(tmp_path, kind, text.replace(old, new))), new
    named = re.sub("(solid|#|comment) ", r"\1 vertex Büro ", text)
    for encoding in "utf-8-sig", "utf-16", "latin-1":
        assert is_the_box(read(tmp_path, kind, (named + "\x1a\0\0").encode(encoding))), encoding


SOUND = {
    "padded.stl": BINARY_STL + b"\r\n" + bytes(64),
    "named solid.stl": b"solid part" + BINARY_STL[10:],
    "uncounted.stl": BINARY_STL[:80] + bytes(4) + BINARY_STL[84:],
    "capitals.stl": STL.upper(),
    "padded.ply": BINARY_PLY + b"\r\n",
    "latin.ply": BINARY_PLY.replace(b"comment ", b"comment B\xfcro "),
    "remarks.obj": OBJ.replace("\n", " # 1 note\n"),
    "continued.obj": OBJ.replace("\nf ", "\nf \\\n"),
    "normals.obj": re.sub(r"(?m) (\d)(?= |$)", r" \1//1", OBJ) + "vn 0 0 1\n",
    "relative.obj": re.sub(r"(?m) (\d)(?= |$)", lambda found: f" {int(found[1]) - 9}", OBJ) + "v 99 99 99\n",
}


@pytest.mark.parametrize("name", SOUND)
def test_what_other_programs_write(tmp_path, name):
    assert is_the_box(read(tmp_path, name[-3:], SOUND[name]))


def test_an_objs_polygons(tmp_path):
    pyramid = "v 0 0 0\nv 0 3 0\nv 3 3 0\nv 3 0 0\nv 1 1 2\nf 1 2 3 4\nf 2 1 5\nf 3 2 5\nf 4 3 5\nf 1 4 5\n"
    mesh = read(tmp_path, "obj", pyramid)
    assert trimesh.Trimesh(mesh.vertices, mesh.faces).volume == pytest.approx(6)


DAMAGED = {
    "empty.ply": ("", "is empty"),
    "slip.stl": (STL.replace("6.75", "6.7S"), r"Line \d+ .*6\.7S"),
    "slip.obj": (OBJ.replace("6.75", "6.7S"), r"Line 6 .*6\.7S"),
    "slip.ply": (PLY.replace("6.75", "6.7S"), r"Line 15 .*6\.7S"),
    "lost number.obj": (OBJ.replace(" -12.00000000", "", 1), "Line 2 .*3 numbers"),
    "lost number.ply": (PLY.replace(" -12.00000000", "", 1), "Line 11 .*3 numbers"),
    "lost vertex.stl": (re.sub("vertex.*\n", "", STL, count=1), "Line 6 .*3 vertices"),
    "from zero.obj": (OBJ.replace(" 8", " 0"), "counted from 1"),
    "beyond.obj": (OBJ + "f 1 2 9\n", "8 vertices"),
    "beyond.ply": (PLY.replace("3 1 3 0", "3 1 3 -8"), "8 vertices"),
    "header.ply": (PLY.replace("float x", "float x y"), "Line 5 .*header"),
    "second solid.stl": (STL + "\n" + STL[: STL.rindex("endloop")], "cut short"),
    "cut.stl": (BINARY_STL[:-20], "cut short.*12 triangles"),
    "longer.stl": (BINARY_STL + BINARY_STL[84:], "12 triangles"),
    "cut.ply": (BINARY_PLY[:-20], "cut short"),
    "cut text.ply": (PLY[: PLY.rindex("\n3 ")], "cut short"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_is_named(tmp_path, name):
    content, message = DAMAGED[name]
    with pytest.raises(twin.FileError, match=message):
        read(tmp_path, name[-3:], content)
