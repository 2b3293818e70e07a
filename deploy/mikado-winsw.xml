<!-- A Windows service through WinSW 2. NOT RUN on Windows. docs/deployment.md has the steps. -->
<service>
  <id>mikado</id>
  <name>mikado</name>
  <description>Detection of single atoms in camera frames</description>

  <executable>%BASE%\venv\Scripts\python.exe</executable>
  <arguments>-m mikado_server serve "%BASE%\mikado.toml"</arguments>
  <workingdirectory>%BASE%\data</workingdirectory>
  <env name="MIKADO_STATE" value="%BASE%\data\state"/>
  <env name="MIKADO_CACHE" value="%BASE%\data\cache"/>
  <env name="NUMBA_CACHE_DIR" value="%BASE%\data\cache\numba"/>
  <env name="PYTHONUTF8" value="1"/>

  <serviceaccount>
    <domain>NT AUTHORITY</domain>
    <user>LocalService</user>
  </serviceaccount>
  <startmode>Automatic</startmode>
  <onfailure action="restart" delay="2 sec"/>

  <!-- WinSW sends Ctrl-C, on which the service writes out its recording. -->
  <stoptimeout>30 sec</stoptimeout>
  <stopparentprocessfirst>true</stopparentprocessfirst>

  <logpath>%BASE%\data\logs</logpath>
  <log mode="roll-by-size">
    <sizeThreshold>10240</sizeThreshold>
    <keepFiles>8</keepFiles>
  </log>
</service>
