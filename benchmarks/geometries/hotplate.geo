// A plate with a lug and two bolt holes. Three pads heat it from below. Lengths in metres.
SetFactory("OpenCASCADE");
DefineConstant[size = 0.0075];
e = 1e-5;
Box(1) = {0, 0, 0, 0.2, 0.12, 0.02};
Box(2) = {0.2, 0.04, 0, 0.04, 0.04, 0.02};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Cylinder(4) = {0.07, 0.095, 0, 0, 0, 0.02, 0.008};
Cylinder(5) = {0.13, 0.025, 0, 0, 0, 0.02, 0.008};
BooleanDifference(6) = {Volume{3}; Delete;}{Volume{4, 5}; Delete;};
Disk(101) = {0.04, 0.05, 0, 0.022};
Disk(102) = {0.1, 0.06, 0, 0.018};
Disk(103) = {0.165, 0.07, 0, 0.022};
BooleanFragments{Volume{6}; Delete;}{Surface{101:103}; Delete;}

Physical Volume("steel", 1) = Volume{:};
For i In {0:2}
  Physical Surface(11 + i) = {101 + i};
EndFor
Physical Surface("face", 21) = Surface In BoundingBox{-e, -e, 0.02 - e, 0.25, 0.13, 0.02 + e};
Physical Surface("clamp", 23) = Surface In BoundingBox{0.24 - e, 0, -e, 0.24 + e, 0.12, 0.03};
Mesh.MeshSizeMax = size;
