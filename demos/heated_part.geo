// An aluminium bracket with a steel insert and three heater pads. Lengths in metres.
// Mesh it with: gmsh -2 heated_part.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.2, 0.1};
Rectangle(2) = {0.14, 0.07, 0, 0.06, 0.03};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Rectangle(4) = {0.07, 0.03, 0, 0.05, 0.04};
Rectangle(5) = {0.03, 0.06, 0, 0.02, 0.02};
Rectangle(6) = {0.03, 0.02, 0, 0.02, 0.02};
Rectangle(7) = {0.15, 0.025, 0, 0.02, 0.02};
BooleanFragments{Surface{3:7}; Delete;}{}
Physical Surface("aluminium", 1) = {8};
Physical Surface("steel", 2) = {4};
Physical Surface("heater 1", 11) = {5};
Physical Surface("heater 2", 12) = {6};
Physical Surface("heater 3", 13) = {7};
Physical Curve("clamp", 21) = Curve In BoundingBox{-1e-6, -1e-6, -1e-6, 1e-6, 0.11, 1e-6};
Mesh.MeshSizeMin = 0.025;
Mesh.MeshSizeMax = 0.025;
