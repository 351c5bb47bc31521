<?xml version="1.0"?>
<ruleset name="respcache">
	<file>.</file>
	<arg name="extensions" value="php"/>
	<!-- Runs php -l. -->
	<rule ref="Generic.PHP.Syntax"/>
	<rule ref="PSR12">
		<!-- A must-use plugin is one file that both declares and runs. -->
		<exclude name="PSR1.Files.SideEffects"/>
		<exclude name="PSR1.Classes.ClassDeclaration.MultipleClasses"/>
	</rule>
	<rule ref="Generic.Files.LineLength">
		<properties>
			<property name="lineLimit" value="140"/>
		</properties>
	</rule>
</ruleset>
