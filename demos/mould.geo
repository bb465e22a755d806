// A steel mould with a cavity in its top, and four cartridge heaters below that. Lengths in metres.
// Mesh it with: gmsh -3 mould.geo
SetFactory("OpenCASCADE");
DefineConstant[size = 0.014];
length = 0.2; width = 0.14; height = 0.07; e = 1e-5;
Box(1) = {0, 0, 0, length, width, height};
Cone(2) = {length / 2, width / 2, 0.048, 0, 0, 0.022, 0.04, 0.05};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
For i In {0:3}
  Cylinder(11 + i) = {0.04 + 0.04 * i, 0, 0.024, 0, width, 0, 0.007};
EndFor
BooleanFragments{Volume{3, 11:14}; Delete;}{}

steel() = Volume{:};
steel() -= {11:14};
Physical Volume("steel", 1) = steel();
For i In {0:3}
  Physical Volume(Sprintf("cartridge %g", i + 1), 11 + i) = {11 + i};
EndFor
cavity() = Surface In BoundingBox{0.045, 0.015, 0.04, 0.155, 0.125, height + e};
platen() = Surface In BoundingBox{-e, -e, -e, length + e, width + e, e};
outside() = Abs(CombinedBoundary{Volume{:};});
outside() -= {cavity(), platen()};
Physical Surface("cavity", 21) = cavity();
Physical Surface("outside", 22) = outside();
Physical Surface("platen", 23) = platen();

Mesh.MeshSizeMax = size;
Mesh.MeshSizeFromCurvature = 0.1 / size;
