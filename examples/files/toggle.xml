<?xml version="1.0" encoding="UTF-8"?>
<!-- The network of toggle.yaml, in SBML. -->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="toggle" name="Toggle switch">
    <listOfFunctionDefinitions>
      <functionDefinition id="repressed">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <lambda>
            <bvar><ci>k</ci></bvar><bvar><ci>x</ci></bvar><bvar><ci>n</ci></bvar>
            <apply><divide/><ci>k</ci><apply><plus/><cn>1</cn><apply><power/><ci>x</ci><ci>n</ci></apply></apply></apply>
          </lambda>
        </math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfCompartments>
      <compartment id="cell" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="u" compartment="cell" initialConcentration="1"/>
      <species id="v" compartment="cell" initialConcentration="1"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="alpha" value="156"/>
      <parameter id="beta" value="30"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="make_u" reversible="false">
        <listOfProducts><speciesReference species="u"/></listOfProducts>
        <listOfModifiers><modifierSpeciesReference species="v"/></listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><apply><ci>repressed</ci><ci>alpha</ci><ci>v</ci><cn>3</cn></apply></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="make_v" reversible="false">
        <listOfProducts><speciesReference species="v"/></listOfProducts>
        <listOfModifiers><modifierSpeciesReference species="u"/></listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><apply><ci>repressed</ci><ci>beta</ci><ci>u</ci><cn>1</cn></apply></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="lose_u" reversible="false">
        <listOfReactants><speciesReference species="u"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><ci>u</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="lose_v" reversible="false">
        <listOfReactants><speciesReference species="v"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><ci>v</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
